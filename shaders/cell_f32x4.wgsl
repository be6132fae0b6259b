// A cell is the part of one row of a block that one invocation computes. One of these files precedes each stage.
// Four probes: on a graphics card, adjacent invocations then read adjacent addresses.
alias Real = f32;
alias Cell = vec4<f32>;
const LANES = 4u;

fn from_quads(a: vec4<f32>, b: vec4<f32>, c: vec4<f32>, d: vec4<f32>) -> Cell {
    return a;
}
