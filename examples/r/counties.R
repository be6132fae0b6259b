# The county fit from R, over the C interface: Rscript examples/r/counties.R PATH/TO/glue.so
dyn.load(commandArgs(TRUE)[1])

geolag <- function(data, weights, options, room = 1e6L) {
  done <- .C("fit_from_r", names(data), ncol(data), as.double(unlist(data)), nrow(data), weights, options,
             answer = raw(room), size = room, status = 0L, NAOK = TRUE)
  if (done$size >= room) stop("the answer needs more room")
  answer <- rawToChar(done$answer[seq_len(done$size)])
  if (done$status != 0) stop(answer)
  read.csv(text = answer)
}

counties <- read.csv("data/counties/counties.csv")
fit <- geolag(counties, "data/counties/queen.gal", '{"model": "sdm", "id": "FIPS",
  "formula": "log(pc_turnout) ~ log(pc_college) + log(pc_homeownership) + log(pc_income)"}')
print(fit[fit$section == "coefficient", c("name", "estimate", "std_error")], digits = 6)
