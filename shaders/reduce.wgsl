// One level of the tree that adds up partial dot products: each output is the sum of FAN inputs of its column.
struct Params {
    // Positions and counts are in cells.
    first_input: u32,
    inputs: u32,
    first_output: u32,
    outputs: u32,
    // Cells in one set of sums.
    width: u32,
}

@group(0) @binding(0) var<uniform> params: Params;
@group(0) @binding(1) var<storage, read_write> sums: array<Stored>;

override FAN: u32 = 32u;

@compute @workgroup_size(64)
fn main(@builtin(global_invocation_id) id: vec3<u32>) {
    if id.x >= params.outputs {
        return;
    }
    let first = id.x / params.width * FAN * params.width + id.x % params.width;
    let last = min(first + FAN * params.width, params.inputs);
    var sum = Cell();
    for (var input = first; input < last; input += params.width) {
        sum += load(sums[params.first_input + input]);
    }
    sums[params.first_output + id.x] = store(sum);
}
