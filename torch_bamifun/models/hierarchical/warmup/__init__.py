"""Where chains start, and how warm-up arrives at a plan of sizes and moves."""
