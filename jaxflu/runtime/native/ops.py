"""The operations of a graph. Arithmetic has the names that JAX and LLVM give it."""

import enum
from enum import auto


class Op(enum.StrEnum):
    """What a node is. A comment gives its arguments in brackets, and says what its `data` holds."""

    # Numbers.
    CONSTANT = auto()  # its bytes
    OWN_LANE = auto()  # the lane's place in its team
    LANE = auto()  # (value) as another lane has it; that lane
    LOAD = auto()  # (memory, and perhaps a loop's counter); a `Place`
    GATHER = auto()  # (memory, place), where the place is computed
    REDUCE = auto()  # (first value, term) over the term's rows; the operation and the rows

    # Memory.
    INPUT = auto()  # the program's arguments
    TABLE = auto()  # constants; their bytes
    BLANK = auto()  # never written; its size
    BUFFER = auto()  # (values); a `Layout`
    PRODUCT = auto()  # (left, right); a `Product`
    INVERSE = auto()  # (matrices); an `Inverse`
    SCATTER = auto()  # (array, places, updates); a `Scatter`
    COPIES = auto()  # (memories); `Copies`
    SHIFTED = auto()  # (memory, a loop's counter); how far on it begins with each round
    EITHER = auto()  # (condition, if true, if false), in a program of one lane; its size

    # Loops. A branch is a loop of one round, or of none.
    LOOP = auto()  # the `Region` that is its body
    COUNTER = auto()  # the rounds that the loop has made
    CARRIED = auto()  # what a round starts from; its size if it is memory, and otherwise 0
    RESULT = auto()  # (loop); the carried node or the buffer, as it is after the loop

    # Arithmetic, on one number or on each row.
    ADD = auto()
    SUB = auto()
    MUL = auto()
    DIV = auto()
    REM = auto()
    FMA = auto()  # (a, b, c) as a * b + c
    NEG = auto()
    ABS = auto()
    MAX = auto()
    MIN = auto()
    POW = auto()
    SQRT = auto()
    SIN = auto()
    COS = auto()
    TANH = auto()
    FLOOR = auto()
    CEIL = auto()
    RINT = auto()  # halves go to the even number
    ROUND = auto()  # halves go away from zero
    LT = auto()
    LE = auto()
    GT = auto()
    GE = auto()
    EQ = auto()
    NE = auto()
    SELECT = auto()  # (condition, if true, if false)
    AND = auto()
    OR = auto()
    XOR = auto()
    NOT = auto()
    SHL = auto()
    LSHR = auto()
    CONVERT = auto()  # to the node's type, by value
    BITCAST = auto()  # to the node's type, by bits
