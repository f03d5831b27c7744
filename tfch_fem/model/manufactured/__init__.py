"""The method of manufactured solutions: the data with which given formulas solve a model."""
