package manifest

import (
	"cmp"
	"regexp"
	"strings"

	"go.yaml.in/yaml/v3"

	"databelt.dev/databelt/internal/knative"
)

const (
	brokerKind   = "Broker"
	triggerKind  = "Trigger"
	topologyKind = "Topology"
)

var kindName = regexp.MustCompile(`^[A-Za-z][-A-Za-z0-9]*$`)

var apiVersions = map[string]string{
	brokerKind:   knative.APIVersion,
	triggerKind:  knative.APIVersion,
	topologyKind: knative.Domain + "/v1alpha1",
}

// collector sorts the objects of the kinds above out of documents.
type collector struct {
	report *report
	fields fieldNames
	byKind map[string][]*object
	byName map[[2]string]*object
}

// readObjects returns the Brokers, Triggers and Topologies by kind, in the order written.
func readObjects(files []file, r *report) map[string][]*object {
	c := collector{report: r, fields: fieldNames{}, byKind: map[string][]*object{}, byName: map[[2]string]*object{}}
	aliases := expander{anchors: map[*yaml.Node]extent{}}
	for _, f := range files {
		documents, fault := parse(f)
		for _, document := range documents {
			if _, aliasFault := aliases.expand(document); aliasFault != nil {
				fault = aliasFault
				break
			}
			c.collect(f.path, document, "", "")
		}
		if fault != nil {
			r.unreadable(f.path, fault.line, fault.reason)
		}
	}
	return c.byKind
}

// collect takes one document or list item. The items of a typed list, such as a
// TriggerList, may leave their apiVersion and kind to the list.
func (c *collector) collect(path string, node *yaml.Node, apiVersion, kind string) {
	if node.Tag == nullTag {
		return
	}
	if node.Kind != yaml.MappingNode {
		c.report.unreadable(path, node.Line, "expected an object with apiVersion and kind, found "+shapes[node.Kind]+
			"; separate several objects with ---, or put them in the items of a kind: List")
		return
	}
	apiVersion = cmp.Or(text(node, "apiVersion"), apiVersion)
	o := &object{
		path: path, root: node, report: c.report, fields: c.fields,
		kind:      cmp.Or(text(node, "kind"), kind),
		namespace: cmp.Or(text(node, "metadata", "namespace"), "default"),
		name:      text(node, "metadata", "name"),
	}
	if itemKind, isList := strings.CutSuffix(o.kind, "List"); isList && (itemKind == "" || child(node, "items") != nil) {
		c.collectItems(o, apiVersion, itemKind)
		return
	}
	if !c.isOurs(o, apiVersion) {
		return
	}
	if o.kind == brokerKind && o.name == "" {
		c.report.incomplete = true
	}
	name := [2]string{o.kind, o.id()}
	if first := c.byName[name]; first != nil && o.name != "" {
		o.fail("metadata.name", "it is also defined at %s; rename or remove one of them", first.position())
		return
	}
	c.byName[name] = o
	c.byKind[o.kind] = append(c.byKind[o.kind], o)
}

func (c *collector) collectItems(list *object, apiVersion, itemKind string) {
	list.refuseRepeatedKeys()
	switch items := child(list.root, "items"); {
	case items == nil:
		c.report.incomplete = true
		list.missing("items")
	case items.Kind == yaml.SequenceNode:
		if itemKind == "" {
			apiVersion = ""
		}
		for _, item := range items.Content {
			c.collect(list.path, item, apiVersion, itemKind)
		}
	case items.Tag != nullTag:
		c.report.incomplete = true
		list.fail("items", "expected a list, found %s", shapes[items.Kind])
	}
}

// isOurs tells our kinds from others. A near miss is an error, since skipping
// it on a reload would delete what it was meant to be.
func (c *collector) isOurs(o *object, apiVersion string) bool {
	want, known := apiVersions[o.kind]
	if known && apiVersion == want {
		return true
	}
	group, _, _ := strings.Cut(apiVersion, "/")
	_, nearGroup := knative.Nearest(group, knative.Group, knative.Domain, "databelt")
	nearKind, isNear := knative.Nearest(o.kind, brokerKind, triggerKind, topologyKind, "List")
	// No built-in kind is spelled like ours, so a group with no domain is a slip.
	ourGroup := nearGroup || !strings.Contains(group, ".") || strings.HasSuffix(group, ".knative.dev")
	switch {
	case o.kind == "":
		o.missing("kind")
	case apiVersion == "":
		o.missing("apiVersion")
	case known && ourGroup:
		o.fail("apiVersion", "a %s has apiVersion %s, not %.80q", o.kind, want, apiVersion)
		// It is still read, so that its other errors are found in the same run.
		return true
	case isNear && ourGroup:
		o.fail("kind", "unknown kind; did you mean %q?", nearKind)
	case !kindName.MatchString(o.kind):
		o.fail("kind", "%.80q is not a kind, which has only ASCII letters, digits and dashes", o.kind)
	case group == knative.Domain:
		o.fail("kind", "unknown kind; the only kind in %s is %s", knative.Domain, topologyKind)
	default:
		o.refuseRepeatedKeys()
		o.warn("", "skipped: Databelt does not read this kind of %s", apiVersion)
		return false
	}
	c.report.incomplete = true
	return false
}

// missing reports that a top-level field is absent, or else how it was misspelled.
func (o *object) missing(field string) {
	for key := range entries(o.root) {
		if hint := knative.DidYouMean(key.Value, field); hint != "" && key.Value != field {
			o.refuse(key, key.Value, "unknown field%s", hint)
			return
		}
	}
	o.fail(field, "it is required")
}

// refuseRepeatedKeys is for objects that are not decoded: without a --- after
// one, the next object would be skipped along with it.
func (o *object) refuseRepeatedKeys() {
	o.eachEntry(o.root, func(key string) string { return key }, func(_, _ *yaml.Node, _ string) {})
}
