// Weights from coordinates, for `tiles.wgsl`. The twin of `Pairs::fill`.
//
// A coordinate is a whole number of cells of a fine grid, plus a rest. A difference then keeps its digits in single
// precision, however close the pair.
struct Point {
    cell: vec3<i32>,
    unit: u32,
    x: Real,
    y: Real,
    z: Real,
    // Its logarithm, if the weight is an exponential.
    scale: Real,
    mass: Real,
}

// `numbers` has six for each unit: the three rests, its scale as a row and as a column, and its mass.
@group(0) @binding(4) var<storage, read> grid: array<vec4<i32>>;

var<workgroup> columns: array<Point, 64>;

fn point(unit: u32, side: u32) -> Point {
    let own = min(unit, params.size - 1u);
    let at = 6u * own;
    return Point(grid[own].xyz, unit, numbers[at], numbers[at + 1u], numbers[at + 2u], numbers[at + 3u + side], numbers[at + 5u]);
}

fn row_of(row: u32) -> Point {
    return point(row, 0u);
}

fn stage_column(at: u32, column: u32) {
    columns[at] = point(column, 1u);
}

fn squared_gap(cells: i32, a: Real, b: Real) -> Real {
    let gap = add(mul(of_integer(cells), $GRID), add(a, -b));
    return mul(gap, gap);
}

fn root_of(x: Real) -> Real {
    return mul(x, reciprocal_root(x));
}

#if SPHERE
// From a squared chord to the squared great circle: d = 2 R asin(s), with s = chord / 2R.
fn along_sphere(square: Real) -> Real {
    var reduced = mul(square, params.over_diameter_square);
    let is_far = rough(reduced) > 0.25;
    if is_far {
        // Beyond 1/2, asin(s) = pi/2 - 2 asin(t), with t^2 = (1 - s) / 2.
        reduced = larger(mul(add(real(1.0), -root_of(reduced)), real(0.5)), real(1e-30));
    }
    let ratio = arcsine_ratio(reduced);
    if is_far {
        let distance = mul(params.diameter, add($HALF_PI, mul(real(-2.0), mul(root_of(reduced), ratio))));
        return mul(distance, distance);
    }
    return mul(mul(square, ratio), ratio);
}
#end

fn weight(row: Point, at: u32, column: u32) -> Real {
    let other = columns[at];
    let cells = row.cell - other.cell;
    var line = add(squared_gap(cells.x, row.x, other.x), squared_gap(cells.y, row.y, other.y));
#if SPHERE
    line = add(line, squared_gap(cells.z, row.z, other.z));
    let square = along_sphere(larger(line, params.closest));
#else
    let square = larger(line, params.closest);
#end
    let decayed = $DECAY;
#if IN_LOGS
    var value = exponential(add(mul(params.rate, decayed), add(row.scale, other.scale)));
#else
    var value = mul(mul(row.scale, other.scale), decayed);
#end
#if SHARES
    value = mul(value, reciprocal(add(row.mass, other.mass)));
#end
    if params.squared != 0u {
        value = mul(value, value);
    }
    return select(value, Real(), row.unit == column || exceeds(line, params.reach));
}
