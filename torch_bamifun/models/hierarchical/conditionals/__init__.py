"""The algebra of the steps: functions from a block and a state to a distribution or a draw. Terms call them."""
