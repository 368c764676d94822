package knative

import (
	"cmp"
	"crypto/sha256"
	"encoding/hex"
	"encoding/json"
	"fmt"
	"slices"

	"databelt.dev/databelt/internal/routes"
	"databelt.dev/databelt/placement"
)

// Seal sorts a document and sets its Version from its content.
//
// The order in which objects were added matters in one case only. Triggers that
// name the same fusion group keep theirs, because it orders the steps that
// declare no emits; a caller with no natural order must add those in a fixed one.
func Seal(doc *routes.Document) {
	slices.SortFunc(doc.Brokers, func(a, b routes.Broker) int {
		return cmp.Or(cmp.Compare(a.Namespace, b.Namespace), cmp.Compare(a.Name, b.Name))
	})
	slices.SortStableFunc(doc.Triggers, func(a, b routes.Trigger) int {
		group := a.Options.FusionGroup
		order := cmp.Or(cmp.Compare(a.Namespace, b.Namespace), cmp.Compare(a.Broker, b.Broker), cmp.Compare(group, b.Options.FusionGroup))
		if order != 0 || group != "" && group != routes.NoFusion {
			return order
		}
		return cmp.Compare(a.Name, b.Name)
	})
	slices.SortFunc(doc.Topology.Nodes, func(a, b placement.Node) int { return cmp.Compare(a.Name, b.Name) })
	slices.SortStableFunc(doc.Topology.Links, func(a, b placement.Link) int {
		return cmp.Or(cmp.Compare(a.From, b.From), cmp.Compare(a.To, b.To))
	})

	doc.Version = ""
	digest := sha256.New()
	if err := json.NewEncoder(digest).Encode(doc); err != nil {
		// Only a number that is not finite can fail, and no parser yields one.
		panic(fmt.Sprintf("routes cannot be encoded: %v", err))
	}
	doc.Version = hex.EncodeToString(digest.Sum(nil)[:12])
}
