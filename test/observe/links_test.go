package observe

import (
	"fmt"
	"slices"
	"testing"
	"time"

	"databelt.dev/databelt/internal/adminapi"
	"databelt.dev/databelt/internal/linkview"
	"databelt.dev/databelt/test/internal/rig"
)

func TestLinksShowTheQueueForAContactToCome(t *testing.T) {
	t.Parallel()
	const size = 1_000_000
	opens := time.Now().Add(time.Hour).Truncate(time.Second).UTC()
	subscriber := rig.Subscribe(t, nil)
	c := rig.Start(t, rig.Options{
		Stopped: true, Nodes: []string{"cloud", "edge", "sat"},
		Links: []string{
			"from: edge, to: cloud, latency: 1ms, bandwidth: 1Gbps",
			fmt.Sprintf("from: edge, to: sat, latency: 1ms, bandwidth: 1Mbps, windows: [{opens: %s, closes: %s}]",
				opens.Format(time.RFC3339), opens.Add(time.Minute).Format(time.RFC3339)),
		},
		Manifests: rig.Broker("node: sat") + rig.Trigger("alarm", "frame", subscriber.URL, "priority: urgent") +
			rig.Trigger("archive", "frame", subscriber.URL, "priority: bulk"),
	})
	cloud, edge := c.Node("cloud"), c.Node("edge")
	cloud.Start()
	edge.Start()
	edge.Send("frame", rig.Payload(1, size))

	all := decode[adminapi.Links](t, ask(cloud, t, "links", "--json").want(t, 0).out)
	i := slices.IndexFunc(all.Links, func(l adminapi.Link) bool { return l.Node == "edge" && l.Peer == "sat" })
	if i < 0 || len(all.Unreachable) != 1 || all.Unreachable[0].Node != "sat" {
		t.Fatalf("%+v", all)
	}
	// Both Triggers need the one state, which crosses once, with the higher class.
	link := all.Links[i]
	if urgent, bulk := link.Queue["urgent"], link.Queue["bulk"]; urgent.Events != 1 || urgent.Bytes < size || bulk.Events != 1 || bulk.Bytes > size/100 {
		t.Errorf("the queue is %+v", link.Queue)
	}
	if link.State != linkview.Down || link.Declared != 1e6 || !link.NextContact.Opens.Equal(opens) || link.Through.Sub(opens).Round(time.Second) != 8*time.Second {
		t.Errorf("the link is %+v", link)
	}
	ask(cloud, t, "links").want(t, 0, "NEXT CONTACT", "urgent 1 (1MB), bulk 1 (", ", for 1m", "incomplete: node sat was not reachable")
	contains(t, get(t, edge.AdminURL+"/metrics"),
		fmt.Sprintf(`databelt_link_queued_events{address=%q,class="urgent",peer="sat"} 1`, c.Node("sat").URL),
		fmt.Sprintf(`databelt_link_up{address=%q,peer="sat"} 0`, c.Node("sat").URL))
}

func TestALoneNodeHasNoLinks(t *testing.T) {
	t.Parallel()
	n := rig.Single(t, rig.Options{Manifests: rig.Broker()})
	ask(n, t, "links").want(t, 0, "No links.")
	ask(n, t, "links", "--json").want(t, 0, `"links": []`)
}
