// One fused step of a recurrence: the sparse product, the update and both dot products in one pass over memory.
// result = product * matrix * source + shift * source + keep * result + add * partner
struct Params {
    first_row: u32,
    rows: u32,
    // A row has 2^cell_bits cells, at most 64.
    cell_bits: u32,
    measure: u32,
    // Where this dispatch's pairs of partial sums start.
    first_sum: u32,
    @align(32) product: Real,
    shift: Real,
    keep: Real,
    add: Real,
}

@group(0) @binding(0) var<uniform> params: Params;
@group(0) @binding(1) var<storage, read> starts: array<u32>;
@group(0) @binding(2) var<storage, read> columns: array<u32>;
@group(0) @binding(3) var<storage, read> values: array<Real>;
@group(0) @binding(4) var<storage, read> source: array<Stored>;
@group(0) @binding(5) var<storage, read> partner: array<Stored>;
@group(0) @binding(6) var<storage, read_write> result: array<Stored>;
@group(0) @binding(7) var<storage, read_write> sums: array<Stored>;

// Cells that an invocation computes, 64 apart, so that a workgroup always touches adjacent addresses.
override TURNS: u32 = 16u;

@compute @workgroup_size(64)
fn main(@builtin(workgroup_id) group: vec3<u32>, @builtin(local_invocation_index) lane: u32) {
    let bits = params.cell_bits;
    let cell = lane & ((1u << bits) - 1u);
    let zero = Real(0);
    let first = group.x * 64u * TURNS + lane;
    let last = min(first + 64u * TURNS, params.rows << bits);
    var square = Cell();
    var mixed = Cell();
    for (var index = first; index < last; index += 64u) {
        let row = index >> bits;
        let at = (params.first_row << bits) + index;
        var value = Cell();
        if params.product != zero {
            let end = starts[row + 1u];
            for (var entry = starts[row]; entry < end; entry++) {
                value += values[entry] * load(source[(columns[entry] << bits) + cell]);
            }
            value = params.product * value;
        }
        if params.shift != zero {
            value += params.shift * load(source[at]);
        }
        if params.keep != zero {
            value += params.keep * load(result[at]);
        }
        let other = load(partner[at]);
        value += params.add * other;
        result[at] = store(value);
        square += times(value, value);
        mixed += times(value, other);
    }
    if params.measure != 0u {
        let pair = 2u * (params.first_sum + group.x * 64u + lane);
        sums[pair] = store(square);
        sums[pair + 1u] = store(mixed);
    }
}
