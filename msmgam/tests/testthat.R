library(testthat)
library(msmgam)

test_check("msmgam")
