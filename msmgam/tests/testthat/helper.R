cav <- msm::cav
Q <- rbind(c(0, 0.25, 0, 0.25), c(0.166, 0, 0.166, 0.166), c(0, 0.25, 0, 0.25), 0)
forward <- rbind(c(0, 0.1, 0, 0.04), c(0, 0, 0.25, 0.05), c(0, 0, 0, 0.3), 0)
plain <- function(...) msmgam(state ~ years, subject = PTNUM, data = cav, qmatrix = Q,
  deathexact = 4, ...)
few <- cav[cav$PTNUM < 100250, ]
small <- function(..., data = few) {
  msmgam(state ~ years, subject = PTNUM, data = data, qmatrix = Q, deathexact = 4, ...)
}
