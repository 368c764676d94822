//go:build linux

package hosts

import (
	"context"
	"encoding/json"
	"io"
	"net/http"
	"os"
	"os/exec"
	"path/filepath"
	"strconv"
	"strings"
	"testing"

	"databelt.dev/databelt/internal/testkit/testenv"
	"databelt.dev/databelt/test/internal/netns"
)

// Each host has ports of its own, so all nodes use the same ones.
const (
	loopback = "127.0.0.1:8080"
	admin    = "127.0.0.1:9092"

	secret = "c1d94be07a6f4e25b8d3f0a97c52e6184b7d90af3e61c5d2"
)

// node is a host that runs databelt serve under the host's name.
type node struct {
	*netns.Host
	listen string
	// address is the Topology's. A node with none dials out.
	address string

	tb        testing.TB
	manifests string
	process   *netns.Process
}

func newNode(tb testing.TB, network *netns.Network, name string) *node {
	tb.Helper()
	host := network.Host(name)
	return &node{Host: host, listen: "0.0.0.0:8080", address: urlAt(host.IP), tb: tb}
}

func newDialOutNode(tb testing.TB, network *netns.Network, name string) *node {
	tb.Helper()
	return &node{Host: network.Host(name), listen: loopback, tb: tb}
}

func urlAt(ip string) string { return "http://" + ip + ":8080" }

// pair returns two nodes that have yet to start, and the link between them.
func pair(tb testing.TB, network *netns.Network, shape netns.Shape) (a, b *node, link *netns.Link) {
	tb.Helper()
	a, b = newNode(tb, network, "a"), newNode(tb, network, "b")
	return a, b, network.Link(a.Host, b.Host, shape)
}

// start starts the nodes, and waits until all are ready. Links are the Topology's; see declare.
func start(tb testing.TB, manifests string, links []string, nodes ...*node) {
	tb.Helper()
	file := filepath.Join(tb.TempDir(), "manifests.yaml")
	if err := os.WriteFile(file, []byte(manifests+topology(nodes, links)), 0o600); err != nil {
		tb.Fatal(err)
	}
	for _, n := range nodes {
		n.manifests = file
		n.process = n.Start(binary(tb), "serve", "-f", file, "--node", n.Name, "--secret", secret, "--store", tb.TempDir(),
			"--listen", n.listen, "--admin-listen", admin, "--public-url", "http://"+loopback)
		tb.Cleanup(func() {
			if strings.Contains(n.process.Log(), "panic") {
				tb.Errorf("node %s panicked", n.Name)
			}
		})
	}
	for _, n := range nodes {
		awaitServing(tb, n.Host, n.process, "http://"+loopback+"/readyz")
	}
}

// ask runs a databelt command on the node's host, and decodes its JSON.
func (n *node) ask(result any, arguments ...string) error {
	ctx, cancel := context.WithTimeout(n.tb.Context(), testenv.Patience)
	defer cancel()
	output, err := n.Output(exec.CommandContext(ctx, binary(n.tb), append(arguments, "--json")...))
	if err != nil {
		return err
	}
	return json.Unmarshal(output, result)
}

// metric returns the sum of a metric over its labels.
func (n *node) metric(name string) (sum float64) {
	n.tb.Helper()
	err := get(n.tb.Context(), n.Host, "http://"+admin+"/metrics", func(response *http.Response) error {
		page, err := io.ReadAll(response.Body)
		for line := range strings.Lines(string(page)) {
			if strings.HasPrefix(line, name+" ") || strings.HasPrefix(line, name+"{") {
				value, _ := strconv.ParseFloat(strings.TrimSpace(line[strings.LastIndex(line, " "):]), 64)
				sum += value
			}
		}
		return err
	})
	if err != nil {
		n.tb.Fatal(err)
	}
	return sum
}
