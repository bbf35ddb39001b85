"""The paper's simulation and face study."""
