# The same grid with the paper's table of sampling times, so that buses step at different moments.
#
# Gain and periods: Lee and Shim, arXiv 1904.13145, Table I. The data's credits are in ieee30.
version: 1
case: ieee30
law: {name: lee-shim, gain: 20}
period: 9 ms
duration: 15

buses:
  5: {period: 50 ms}
  11: {period: 30 ms}
  16: {period: 70 ms}
  17: {period: 20 ms}
  21: {period: 40 ms}
