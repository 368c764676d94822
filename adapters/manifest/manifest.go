// Package manifest reads Broker, Trigger and Topology manifests from files, and
// watches them for changes.
package manifest

import (
	"fmt"
	"os"
	"slices"
	"strings"
	"time"

	"databelt.dev/databelt/internal/knative"
	"databelt.dev/databelt/internal/routes"
	"databelt.dev/databelt/placement"
)

// Load reads YAML or JSON files, and folders of them, and returns their routes
// with any warnings. The error lists every fault, one to a line, each with its
// file, line, object and field. Warnings are returned beside an error too,
// since they may explain it.
func Load(paths []string) (*routes.Document, []string, error) {
	files, err := readPaths(paths)
	if err != nil {
		return nil, nil, err
	}
	return build(paths, files)
}

// LoadTopology reads only the Topology among the manifests, which must have one.
func LoadTopology(paths []string) (placement.Topology, error) {
	doc, _, err := Study(paths, time.Now(), false)
	if err != nil {
		return placement.Topology{}, err
	}
	return doc.Topology, nil
}

// Study is Load for plans and simulations of some time. There must be a
// Topology. Brokers and Triggers are read only if withRoutes is set.
func Study(paths []string, at time.Time, withRoutes bool) (*routes.Document, []string, error) {
	files, err := readPaths(paths)
	if err != nil {
		return nil, nil, err
	}
	doc, r := assemble(files, at, withRoutes)
	if r.err() == nil && len(doc.Topology.Nodes) == 0 {
		return nil, r.warnings.lines(), absent(topologyKind, paths)
	}
	return conclude(doc, r)
}

func build(paths []string, files []file) (*routes.Document, []string, error) {
	doc, r := assemble(files, time.Now(), true)
	return concludeRoutes(paths, doc, r)
}

func assemble(files []file, at time.Time, withRoutes bool) (*routes.Document, *report) {
	r := &report{at: at}
	objects := readObjects(files, r)
	doc := &routes.Document{Topology: buildTopology(objects[topologyKind], withRoutes)}
	// An OMM or GeoJSON file beside the manifests looks like one of them, until the Topology names it.
	data := statFiles(r.dataFiles)
	manifests := slices.DeleteFunc(slices.Clone(files), func(f file) bool {
		return len(objects[topologyKind]) > 0 && f.path != objects[topologyKind][0].path &&
			slices.ContainsFunc(data, func(d file) bool { return os.SameFile(d.info, f.info) })
	})
	if len(manifests) < len(files) {
		return assemble(manifests, at, withRoutes)
	}
	if withRoutes {
		addRoutes(doc, objects[brokerKind], objects[triggerKind], r)
	}
	return doc, r
}

func concludeRoutes(paths []string, doc *routes.Document, r *report) (*routes.Document, []string, error) {
	if r.err() == nil && len(doc.Brokers) == 0 {
		return nil, r.warnings.lines(), absent("Broker of class "+knative.Class, paths)
	}
	return conclude(doc, r)
}

func conclude(doc *routes.Document, r *report) (*routes.Document, []string, error) {
	if err := r.err(); err != nil {
		return nil, r.warnings.lines(), err
	}
	knative.Seal(doc)
	return doc, r.warnings.lines(), nil
}

func absent(what string, paths []string) error {
	return fmt.Errorf("there is no %s in %s", what, shown(strings.Join(paths, ", ")))
}
