"""Design experiments that tell rival Gaussian-process models apart."""
