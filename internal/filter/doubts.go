package filter

import "strings"

// Doubts describes what is valid in a filter and most likely a mistake, since
// it keeps events out and gives no error.
func (f *Filter) Doubts() []Error {
	doubts := f.root.doubts(nil)
	if types, finite := f.Types(); finite && len(types) == 0 && len(doubts) == 0 {
		doubts = append(doubts, Error{"filters", "no type of event can pass; an event has to pass every entry, so put alternatives under any"})
	}
	return doubts
}

func (c *condition) doubts(found []Error) []Error {
	if c.test == satisfies {
		for _, doubt := range c.expression.Doubts() {
			found = append(found, Error{c.path, doubt.Error()})
		}
	}
	if c.name == typeAttribute && strings.Contains(c.value, "*") {
		found = append(found, Error{c.path, "the * in " + quote(c.value) + " is no wildcard; use prefix or suffix in spec.filters, without it"})
	}
	for i := range c.children {
		found = c.children[i].doubts(found)
	}
	return found
}
