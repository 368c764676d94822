package cesql

// Doubts describes the parts that are valid, yet fail for every event or do not
// mean what they would in SQL. Each is an *Error.
func (e *Expression) Doubts() []error {
	var doubts []error
	var visit func(*node)
	visit = func(n *node) {
		if kind, reason := n.doubt(e.source); reason != "" {
			doubts = append(doubts, errorAt(e.source, n.start, kind, reason))
		}
		for _, operand := range n.operands {
			visit(operand)
		}
	}
	visit(e.root)
	return doubts
}

func (n *node) doubt(source string) (ErrorKind, string) {
	switch n.op {
	case opCall:
		if n.function == nil {
			return MissingFunction, fault{MissingFunction, n}.describe(source) + ", so this part fails for every event"
		}
	case opLess, opAtMost, opGreater, opAtLeast:
		for _, operand := range n.operands {
			if _, isNumber := operand.literal.cast(integerType); operand.op == opLiteral && !isNumber {
				return CastError, "only Integers have an order, so " + n.excerpt(source) + " fails for every event"
			}
		}
		fallthrough
	case opLike, opIn, opEqual, opUnequal:
		// With parentheses around the NOT, the comparison would start before it.
		left, right := n.operands[0], n.operands[len(n.operands)-1]
		if left.op == opNot && left.start == n.start && (n.op == opLike || right.resultType() != booleanType) {
			return CastError, "NOT applies only to " + left.operands[0].excerpt(source) + "; to negate the comparison, put that in parentheses"
		}
	}
	return "", ""
}
