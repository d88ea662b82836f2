"""The likelihood over one kernel parameter and the noise, from few decompositions."""
