"""The conditionals of the hierarchical model, one term a module. docs/model.md gives the equations."""
