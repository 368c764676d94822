package knative

import (
	"errors"
	"fmt"
	"regexp"
	"slices"
	"strings"

	"databelt.dev/databelt/placement"
)

const (
	maxNameLength      = 253
	maxNamespaceLength = 63
	dnsLabel           = `[a-z0-9]([-a-z0-9]*[a-z0-9])?`
)

// nameRule says what one kind of name may look like.
type nameRule struct {
	pattern   *regexp.Regexp
	maxLength int
	advice    string
}

var (
	namespaceName = nameRule{regexp.MustCompile(`^` + dnsLabel + `$`), maxNamespaceLength,
		"lower-case letters and digits, with dashes between them"}
	objectName = nameRule{regexp.MustCompile(`^` + dnsLabel + `(\.` + dnsLabel + `)*$`), maxNameLength,
		"lower-case letters and digits, with dashes and dots between them"}
	nodeName = nameRule{regexp.MustCompile(`^[A-Za-z0-9._:-]+$`), maxNameLength,
		"letters, digits, dots, dashes, underscores and colons"}
	plainName = nameRule{regexp.MustCompile(`^[A-Za-z0-9][A-Za-z0-9._-]*$`), maxNameLength,
		"a letter or digit, then letters, digits, dots, dashes and underscores"}
	attributeName = nameRule{regexp.MustCompile(`^[a-z0-9]+$`), maxNameLength,
		"the name of an event attribute, which has lower-case letters and digits only"}
)

func (r nameRule) check(name string) error {
	switch {
	case name == "":
		return errors.New("a name is required")
	case len(name) > r.maxLength:
		return fmt.Errorf("the name %.40q… is longer than %d characters", name, r.maxLength)
	case r.pattern.MatchString(name):
		return nil
	}
	hint := ""
	if lower := strings.ToLower(name); r.pattern.MatchString(lower) {
		hint = DidYouMean(name, lower)
	}
	return fmt.Errorf("%q is not a valid name: use %s%s", name, r.advice, hint)
}

// CheckNodeName says why a node of the topology cannot have this name.
func CheckNodeName(name string) error { return nodeName.check(name) }

func (m *Metadata) check(errs *fieldErrors) {
	errs.check("metadata.name", objectName.check(m.Name))
	errs.check("metadata.namespace", namespaceName.check(m.Namespace))
}

// Nodes are the nodes that annotations may name. The zero value stands for no
// topology, where there is one node and every name means that node.
type Nodes struct {
	runs  map[string]bool
	names []string
}

// NewNodes indexes a topology.
func NewNodes(topology placement.Topology) Nodes {
	nodes := Nodes{runs: make(map[string]bool, len(topology.Nodes))}
	// A constellation in which no node runs Databelt is a study, in which every node could run a function.
	study := len(topology.Constellations) > 0 && !slices.ContainsFunc(topology.Nodes, placement.Node.Runs)
	for _, node := range topology.Nodes {
		nodes.runs[node.Name] = study || node.Runs()
		nodes.names = append(nodes.names, node.Name)
	}
	return nodes
}

// CheckKnown says why name is not a node, whether or not it only relays.
func (n Nodes) CheckKnown(name string) error {
	// A site from a GeoJSON file may have letters that a declared name may not.
	if _, known := n.runs[name]; known && name != "" {
		return nil
	}
	if err := nodeName.check(name); err != nil {
		return err
	}
	if len(n.names) > 0 {
		return fmt.Errorf("the topology has no node %q%s", name, DidYouMean(name, n.names...))
	}
	return nil
}

// checkHost says why the named node cannot run a function or hold a state.
func (n Nodes) checkHost(name string) error {
	if runs, known := n.runs[name]; known && !runs {
		return fmt.Errorf("node %q has no address and no dialOut in the topology, so it only relays", name)
	}
	return n.CheckKnown(name)
}
