"""From the chains' sums to PIPs, their errors and a verdict on convergence."""
