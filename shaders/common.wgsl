// A stage that does arithmetic sets this to its workgroup's third coordinate, which is 0, for `cell_split.wgsl`. A
// parameter would not serve: some drivers compile a shader again with the values of its parameters.
var<private> hidden_zero: u32;
