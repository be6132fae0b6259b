// One level of the trees that add up partial dot products, for many steps at once. Each step has `inputs` sets of
// sums, and is left with `outputs`.
struct Params {
    // Cells in one set.
    width: u32,
    // The invocations of this launch, among those of the level.
    first: u32,
    end: u32,
    // Positions are in cells.
    first_input: u32,
    inputs: u32,
    first_output: u32,
    outputs: u32,
}

@group(0) @binding(0) var<uniform> params: Params;
@group(0) @binding(1) var<storage, read_write> sums: array<Stored>;

@compute @workgroup_size(64)
fn main(@builtin(global_invocation_id) id: vec3<u32>) {
    hidden_zero = id.z;
    let output = params.first + id.x;
    if output >= params.end {
        return;
    }
    let read = params.inputs * params.width;
    let written = params.outputs * params.width;
    let start = params.first_input + output / written * read;
    var sum = Cell();
    for (var input = output % written; input < read; input += written) {
        sum = plus(sum, load(sums[start + input]));
    }
    sums[params.first_output + output] = store(sum);
}
