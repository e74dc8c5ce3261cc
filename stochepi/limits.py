"""Sizes beyond which work is refused at once. docs/limits.md lists them."""

EXPRESSION_CHARACTERS = 10_000
EXPRESSION_NESTING = 50
EXPRESSION_DEPTH = 250  # operations that each need the one before, with observables written out
EXPRESSION_NODES = 20_000
STATES = 20_000
FLOWS = 200_000
TERMS = 2_000_000  # in the sums of one expression, over all its entries
RADIUS_ROWS = 100  # states in which infections begin, for a reproduction number along a path
SCENARIO_BYTES = 50_000_000
DATA_BYTES = 2_000_000_000
DATA_CELLS = 400_000_000
DATA_COLUMNS = 100_000
SHEET_CELLS = 20_000_000  # in a workbook, whose cells take far more memory than those of a text
RESULT_BYTES = 2_000_000_000
PATHS = 2**32 - 1  # a path's number is one word of the Philox counter
SCENARIOS = 100_000  # in a sweep
STEPS = 100_000_000
JUMPS = 500_000_000
OPEN_ENDED_STEPS = 2**21
BREAKPOINTS = 20_000
GRID_NODES = 17_000_000
GRID_NODE_STEPS = 300 * GRID_NODES  # nodes times time steps, with a horizon
POLICY_BYTES = 256_000_000
INTERVALS = 2_000
PLAN_CELLS = 10_000
