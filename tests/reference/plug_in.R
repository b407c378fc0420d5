# Prints KernSmooth's plug-in bandwidths for a Gaussian kernel, which test_bandwidths.py holds.
#
#     Rscript tests/reference/plug_in.R

panel <- read.csv("tests/reference/panel.csv")
curves <- read.csv("tests/reference/curves.csv")
cd4 <- read.csv("examples/data/macs_cd4_percent.csv")
print(c(
  panel = KernSmooth::dpill(panel$t, panel$y_wave),
  curves = KernSmooth::dpill(curves$t, curves$y),
  cd4 = KernSmooth::dpill(cd4$time, cd4$cd4_percent)
))
