package rig

import "regexp"

// Unlist takes a node with no links out of the Topology that the next Write or Reload gives.
// relist puts it back in the same way.
func (c *Cluster) Unlist(n *Node) (relist func()) {
	before := c.topology
	entry := `\{name: ` + regexp.QuoteMeta(n.Name) + `, [^}]*\}`
	c.topology = regexp.MustCompile(entry+`, |, `+entry).ReplaceAllString(before, "")
	return func() { c.topology = before }
}
