// Four columns of data, in double precision, for a software device.
enable wgpu_f64;
alias Real = f64;
alias Cell = vec4<f64>;
