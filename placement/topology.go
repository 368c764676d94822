// Package placement decides where states are held and where functions run. It
// does no I/O, takes the time as an argument, and gives the same answer to the
// same question.
package placement

import (
	"time"

	"databelt.dev/databelt/placement/orbit"
)

// NodeType says where in the continuum a node is.
type NodeType string

// The node types.
const (
	Edge      NodeType = "edge"
	Cloud     NodeType = "cloud"
	Satellite NodeType = "satellite"
)

// Topology lists nodes and the links between them. With neither links nor
// constellations, every node reaches every other at an unknown speed.
type Topology struct {
	Nodes []Node `json:"nodes,omitempty"`
	Links []Link `json:"links,omitempty"`
	// Constellations add satellites, and links that open and close as they move.
	Constellations []Constellation `json:"constellations,omitempty"`
	// Horizon is how far ahead an election looks for links that open. The default
	// is 12 hours up to 500 satellites, and falls to 30 minutes at 12,000.
	Horizon time.Duration `json:"horizon,omitempty"`
}

// Node is a machine in the topology.
type Node struct {
	Name string   `json:"name"`
	Type NodeType `json:"type,omitempty"`
	// Address is the URL at which other nodes reach it. A node with neither that nor
	// DialOut runs no Databelt and only relays, unless every node of the topology is so.
	Address string `json:"address,omitempty"`
	// DialOut marks a node that runs Databelt with no address, and opens all its connections itself.
	DialOut bool `json:"dialOut,omitempty"`
	// Position makes the node a ground site, with links to the satellites above it.
	Position *Position `json:"position,omitempty"`
	// Catalog puts the node on the constellation's satellite with that number.
	// So does bearing the satellite's name.
	Catalog int `json:"catalog,omitempty"`
	// Capacity is what the node offers to functions. A zero field sets no limit.
	// A node on a satellite takes what it leaves unset from the constellation.
	Capacity Resources `json:"capacity,omitzero"`
	// Thermal replaces the default model of a satellite, or gives another node one.
	Thermal *Thermal `json:"thermal,omitempty"`
}

// Runs reports whether the node runs Databelt.
func (n Node) Runs() bool { return n.Address != "" || n.DialOut }

// Position is a place on or above the WGS 84 ellipsoid. Angles are in degrees.
type Position struct {
	Lat   float64 `json:"lat"`
	Lon   float64 `json:"lon"`
	AltKm float64 `json:"altKm,omitempty"`
}

// Resources are what a node offers or a function demands.
type Resources struct {
	// CPU is in cores, Memory in bytes and Power in watts.
	CPU    float64 `json:"cpu,omitempty"`
	Memory int64   `json:"memory,omitempty"`
	Power  float64 `json:"power,omitempty"`
}

// Thermal models a node's temperature in °C: a base, plus the heat that work has left.
type Thermal struct {
	// Sunlit and Shadow are the bases. A node without an orbit has the higher one.
	Sunlit float64 `json:"sunlit"`
	Shadow float64 `json:"shadow"`
	// Heating is per core and minute, Cooling per minute.
	Heating float64 `json:"heating"`
	Cooling float64 `json:"cooling"`
	// The scheduler likes a node less above Recommended (default 65), and
	// refuses work that would take it above Limit (default 75).
	Recommended float64 `json:"recommended,omitempty"`
	Limit       float64 `json:"limit,omitempty"`
}

// Constellation is a set of satellites, from either Walker or Elements. They are
// named NAME-PLANE-SLOT, counted from 1, or NAME-CATALOG.
type Constellation struct {
	Name     string           `json:"name"`
	Walker   *Walker          `json:"walker,omitempty"`
	Elements []orbit.Elements `json:"elements,omitempty"`
	// MinElevation is the angle above which a site has a link. The default is 25°.
	MinElevation *float64 `json:"minElevation,omitempty"`
	// Bandwidth is between satellites (default 100 Gbps), and GroundBandwidth to
	// a site (default 300 Mbps).
	Bandwidth       float64 `json:"bandwidth,omitempty"`
	GroundBandwidth float64 `json:"groundBandwidth,omitempty"`
	// HopDelay is added to the light time of each link. The default is 1 ms.
	HopDelay *time.Duration `json:"hopDelay,omitempty"`
	// NoGrid leaves out the links between the constellation's own satellites.
	NoGrid bool `json:"noGrid,omitempty"`
	// Via names another constellation. These satellites link to each of its
	// satellites in sight, as an Earth observer does to a relay network.
	Via string `json:"via,omitempty"`
	// RangeKm limits the length of grid and Via links. Zero sets no limit.
	RangeKm float64 `json:"rangeKm,omitempty"`
	// Capacity and Thermal apply to each satellite.
	Capacity Resources `json:"capacity,omitzero"`
	Thermal  *Thermal  `json:"thermal,omitempty"`
}

// Walker describes circular orbits in evenly spaced planes.
type Walker struct {
	Planes   int `json:"planes"`
	PerPlane int `json:"perPlane"`
	// Phasing is Walker's F, from 0 to Planes-1.
	Phasing     int     `json:"phasing,omitempty"`
	AltitudeKm  float64 `json:"altitudeKm"`
	Inclination float64 `json:"inclination"`
	// Star spreads the planes over 180° in place of 360°, as polar constellations do.
	Star bool `json:"star,omitempty"`
	// Epoch is when the first satellite crosses the equator at right ascension 0.
	// The default is the start of 2026.
	Epoch time.Time `json:"epoch,omitzero"`
}

// Link joins two nodes, both ways unless OneWay is set.
type Link struct {
	From    string        `json:"from"`
	To      string        `json:"to"`
	Latency time.Duration `json:"latency"`
	// Bandwidth is in bits per second, for each direction. Zero means unknown,
	// and slows no transfer.
	Bandwidth float64 `json:"bandwidth"`
	OneWay    bool    `json:"oneWay,omitempty"`
	// The link is up from Opens until just before Closes. A zero time sets no bound.
	Opens  time.Time `json:"opens,omitzero"`
	Closes time.Time `json:"closes,omitzero"`
	// FromAddress and ToAddress, if set, replace the Address of that end on this link.
	FromAddress string `json:"fromAddress,omitempty"`
	ToAddress   string `json:"toAddress,omitempty"`
}

// Policy is a rule for electing the node that holds a state.
type Policy string

// The policies.
const (
	// Successor holds the state on the subscriber's node.
	Successor Policy = "successor"
	// Path holds it as far along the way to the workflow's last node as the SLO allows.
	Path Policy = "path"
	// Random holds it on any node. It is a baseline.
	Random Policy = "random"
	// Central holds it on the nearest cloud node. It is a baseline.
	Central Policy = "central"
)
