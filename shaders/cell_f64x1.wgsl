// One column of data, in double precision.
enable wgpu_f64;
alias Real = f64;
alias Cell = f64;
