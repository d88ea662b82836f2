"""The study file, and the models and sites that it names."""
