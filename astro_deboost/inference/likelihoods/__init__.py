"""P(measured flux | S_max) in the detection band."""
