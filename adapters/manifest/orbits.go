package manifest

import (
	"errors"
	"fmt"
	"os"
	"path/filepath"
	"slices"
	"strings"
	"time"

	"databelt.dev/databelt/adapters/orbitfile"
	"databelt.dev/databelt/internal/knative"
	"databelt.dev/databelt/placement"
	"databelt.dev/databelt/placement/orbit"
)

type (
	constellationSpec struct {
		Name            string       `json:"name"`
		Walker          *walkerSpec  `json:"walker"`
		File            string       `json:"file"`
		Only            []string     `json:"only"`
		MinElevation    *float64     `json:"minElevation"`
		Bandwidth       *rate        `json:"bandwidth"`
		GroundBandwidth *rate        `json:"groundBandwidth"`
		HopDelay        *duration    `json:"hopDelay"`
		Grid            *bool        `json:"grid"`
		Via             string       `json:"via"`
		Range           kilometres   `json:"range"`
		Capacity        capacitySpec `json:"capacity"`
		Thermal         *thermalSpec `json:"thermal"`
	}
	walkerSpec struct {
		Planes      int        `json:"planes"`
		PerPlane    int        `json:"perPlane"`
		Phasing     int        `json:"phasing"`
		Altitude    kilometres `json:"altitude"`
		Inclination *float64   `json:"inclination"`
		Star        bool       `json:"star"`
		Epoch       instant    `json:"epoch"`
	}
	sitesSpec struct {
		File string   `json:"file"`
		Type nodeType `json:"type"`
	}
)

// required returns a field's value, or reports that it was left out.
func required[T any](o *object, field string, value *T) T {
	if value == nil {
		o.fail(field, "it is required")
		return *new(T)
	}
	return *value
}

// dataFile returns the path of a file that the object names, and notes it for watching.
func (o *object) dataFile(name string) (string, error) {
	if name == "" {
		return "", errors.New("it is required")
	}
	if !filepath.IsAbs(name) {
		name = filepath.Join(filepath.Dir(o.path), name)
	}
	o.report.dataFiles = append(o.report.dataFiles, name)
	info, err := os.Stat(name)
	if err == nil && !info.Mode().IsRegular() {
		err = errors.New("it is not a regular file")
	}
	if err != nil {
		return "", fileError(name, err)
	}
	return name, nil
}

func buildConstellation(o *object, field string, spec constellationSpec) placement.Constellation {
	o.check(field+".name", knative.CheckNodeName(spec.Name))
	c := placement.Constellation{
		Name: spec.Name, MinElevation: spec.MinElevation, HopDelay: (*time.Duration)(spec.HopDelay),
		NoGrid: spec.Grid != nil && !*spec.Grid, Via: spec.Via, RangeKm: float64(spec.Range),
		Capacity: spec.Capacity.resources(), Thermal: spec.Thermal.model(o, field+".thermal"),
	}
	if spec.Bandwidth != nil {
		c.Bandwidth = spec.Bandwidth.positive(o, field+".bandwidth")
	}
	if spec.GroundBandwidth != nil {
		c.GroundBandwidth = spec.GroundBandwidth.positive(o, field+".groundBandwidth")
	}
	switch w := spec.Walker; {
	case (w == nil) == (spec.File == ""):
		o.fail(field+".walker", "give either walker, or a file of element sets")
	case w == nil:
		c.Elements = readElements(o, field, spec)
	case spec.Only != nil:
		o.fail(field+".only", "it selects from a file, and this constellation has none")
	default:
		c.Walker = &placement.Walker{
			Planes: w.Planes, PerPlane: w.PerPlane, Phasing: w.Phasing, AltitudeKm: float64(w.Altitude),
			Inclination: required(o, field+".walker.inclination", w.Inclination), Star: w.Star, Epoch: time.Time(w.Epoch),
		}
	}
	return c
}

func readElements(o *object, field string, spec constellationSpec) []orbit.Elements {
	path, err := o.dataFile(spec.File)
	var read *orbitfile.File
	if err == nil {
		read, err = orbitfile.Read(path)
	}
	if err != nil {
		o.check(field+".file", err)
		return nil
	}
	if len(spec.Only) > 0 {
		o.check(field+".only", read.Keep(spec.Only...))
	}
	for _, warning := range read.Warnings(o.report.at) {
		o.warn(field+".file", "%s", warning)
	}
	return read.Elements
}

// addSites adds the points of a GeoJSON file. One that has the name of a
// declared node gives that node its position, so that a site can have an address.
func addSites(o *object, field string, spec sitesSpec, nodes []placement.Node) []placement.Node {
	path, err := o.dataFile(spec.File)
	var sites []placement.Node
	var warnings []string
	if err == nil {
		sites, warnings, err = orbitfile.ReadSites(path)
	}
	o.check(field+".file", err)
	for _, warning := range warnings {
		o.warn(field+".file", "%s", warning)
	}
	declared := make(map[string]int, len(nodes))
	for i, node := range nodes {
		declared[node.Name] = i
	}
	var clashes []string
	for _, site := range sites {
		if spec.Type != "" {
			site.Type = placement.NodeType(spec.Type)
		}
		switch i, found := declared[site.Name]; {
		case !found:
			nodes = append(nodes, site)
		case nodes[i].Position != nil:
			clashes = append(clashes, site.Name)
		case nodes[i].Type == "":
			nodes[i].Type = site.Type
			fallthrough
		default:
			nodes[i].Position = site.Position
		}
	}
	if len(clashes) > 0 {
		o.warn(field+".file", "left out, as a node of that name already has a position: %s", strings.Join(clashes, ", "))
	}
	return nodes
}

// withSatellites returns every node that a link may name.
func withSatellites(o *object, topology placement.Topology) knative.Nodes {
	if len(topology.Constellations) == 0 {
		return knative.NewNodes(topology)
	}
	if o.report.err() != nil {
		return knative.Nodes{}
	}
	model, err := placement.Prepare(topology)
	if err != nil {
		o.fail(blame(topology, err), "%s", oneLine(err))
		return knative.Nodes{}
	}
	return knative.NewNodes(placement.Topology{Nodes: model.Nodes()})
}

// blame finds the field that an error of placement.Prepare is about, by the name that it starts with.
func blame(topology placement.Topology, err error) string {
	about := func(kind, name string) bool { return strings.HasPrefix(err.Error(), fmt.Sprintf("%s %q", kind, name)) }
	if i := slices.IndexFunc(topology.Nodes, func(n placement.Node) bool { return about("node", n.Name) }); i >= 0 {
		return fmt.Sprintf("spec.nodes[%d]", i)
	}
	if i := slices.IndexFunc(topology.Constellations, func(c placement.Constellation) bool { return about("constellation", c.Name) }); i >= 0 {
		return fmt.Sprintf("spec.constellations[%d]", i)
	}
	if strings.HasPrefix(err.Error(), "horizon") {
		return "spec.horizon"
	}
	return "spec"
}

func oneLine(err error) string { return strings.ReplaceAll(err.Error(), "\n", "; ") }
