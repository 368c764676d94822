package peering

// Class decides what crosses a link first: a higher one interrupts a lower.
type Class int8

// The classes. Their values are stored, and sent to other nodes.
const (
	Bulk Class = iota - 1
	Normal
	Urgent
	// Control is for the nodes' own messages. No Trigger has it.
	Control
)

func (c Class) String() string {
	switch c {
	case Bulk:
		return "bulk"
	case Urgent:
		return "urgent"
	case Control:
		return "control"
	}
	return "normal"
}
