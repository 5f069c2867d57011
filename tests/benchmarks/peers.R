# usage: Rscript peers.R PEER FOLDER. Reads the inputs there, and writes answer.csv.
arguments <- commandArgs(trailingOnly = TRUE)
suppressMessages(library(arguments[1], character.only = TRUE))
setwd(arguments[2])

if (arguments[1] == "survey") {
  frame <- read.csv("frame.csv")
  seconds <- system.time({
    design <- svydesign(~psu, strata = ~stratum, weights = ~w, data = frame)
    means <- svyby(~y, ~area, design, svymean)
  })
  answer <- data.frame(estimate = coef(means), se = SE(means))
} else {
  sample <- read.csv("sample.csv")
  firms <- read.csv("firms.csv")
  seconds <- system.time({
    fit <- suppressMessages(suppressWarnings(lmer(
      I(turnover^(1 / 3)) ~ factor(size_class) + I(wp^0.125) +
        (factor(size_class) + I(wp^0.125) | industry),
      sample, weights = 1 / k^2
    )))
    expected <- function(units) {
      mean <- predict(fit, units)
      tapply(mean^3 + 3 * mean * (sigma(fit) * units$k)^2, units$industry, sum)
    }
    totals <- tapply(sample$turnover, sample$industry, sum) + expected(firms) - expected(sample)
  })
  answer <- data.frame(estimate = totals)
}
answer$seconds <- seconds[["elapsed"]]
write.csv(answer, "answer.csv", row.names = FALSE)
