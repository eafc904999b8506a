# In proportion to how much the policies differ on an arm. Made for estimator=dr.
name: disagreement
