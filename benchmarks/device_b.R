# Rscript benchmarks/device_b.R FILE: an independent fit of Device B's saturating path, by nlme.
library(nlme)
readings <- subset(read.csv(commandArgs(TRUE)[1]), time > 0)
readings$exposure <- (1 / (195 + 273.15) - 1 / (readings$temp_c + 273.15)) / 8.617333262e-5
fit <- nlme(
  value ~ -exp(size) * (1 - exp(-exp(rate + energy * exposure) * time)), readings,
  fixed = size + rate + energy ~ 1, random = size + rate ~ 1 | unit, start = c(0.35, -7.5, 0.66), method = "ML"
)
print(summary(fit)$tTable)
print(VarCorr(fit))
print(logLik(fit))
