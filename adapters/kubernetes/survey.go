package kubernetes

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"maps"
	"os"
	"path/filepath"
	"reflect"
	"strings"
	"time"

	corev1 "k8s.io/api/core/v1"
	apierrors "k8s.io/apimachinery/pkg/api/errors"
	metav1 "k8s.io/apimachinery/pkg/apis/meta/v1"
	kubeclient "knative.dev/pkg/client/injection/kube/client"

	"databelt.dev/databelt/adapters/internal/feedwire"
	"databelt.dev/databelt/adapters/kubernetes/internal/layout"
	"databelt.dev/databelt/adapters/kubernetes/internal/locate"
	"databelt.dev/databelt/adapters/manifest"
	"databelt.dev/databelt/placement"
)

const (
	topologyKey = "topology.yaml"
	// forgetAfter is how long a Ready machine goes without a Databelt pod before it leaves the topology.
	forgetAfter = 10 * time.Minute
)

// surveyor keeps the topology. A node that leaves it counts as gone for good, so
// one whose pod is being replaced, or that is out of contact, keeps its last address.
type surveyor struct {
	watch    *watch
	measured map[[2]string]feedwire.Link

	addresses map[string]string
	// podless has, for Ready machines with an address and no pod, since when.
	podless map[string]time.Time

	// read is the user's ConfigMap as last read, and readErr its fault. good is
	// the last one with none, and declared its Topology.
	read, good *corev1.ConfigMap
	readErr    error
	declared   placement.Topology

	last survey
}

type survey struct {
	topology placement.Topology
	model    *placement.Model
	hosts    locate.Hosts
	fault    string
}

func newSurveyor(w *watch) *surveyor {
	s := &surveyor{watch: w, addresses: map[string]string{}, podless: map[string]time.Time{}}
	if kept := s.configMap(addressesName); kept != nil {
		s.addresses = kept.Data
	}
	s.declare(s.configMap(lastTopologyName))
	return s
}

func (s *surveyor) configMap(name string) *corev1.ConfigMap {
	return get[*corev1.ConfigMap](s.watch.configMaps, s.watch.namespace, name)
}

func (s *surveyor) survey(now time.Time) (survey, error) {
	s.declare(s.configMap(topologyName))
	machines, ready := s.findMachines(now)
	topology, faults := layout.Build(layout.Input{Machines: machines, Declared: s.declared, Measured: s.measured, Previous: s.last.topology.Links})
	found := survey{topology: topology, model: s.last.model, hosts: locate.Hosts{}}
	if found.model == nil || !reflect.DeepEqual(topology, s.last.topology) {
		var err error
		if found.model, err = placement.Prepare(topology); err != nil && s.last.model == nil {
			return survey{}, fmt.Errorf("the nodes' labels and ConfigMap %s do not fit together: %w", topologyName, err)
		} else if err != nil {
			// Routes must go on changing while someone mends this.
			found.topology, found.model = s.last.topology, s.last.model
			faults = append(faults, "the last good topology stays in force: "+err.Error())
		}
	}
	for _, node := range found.topology.Nodes {
		if isReady, inCluster := ready[node.Name]; node.Runs() {
			found.hosts[node.Name] = isReady || !inCluster
		}
	}
	if s.readErr != nil {
		faults = append([]string{fmt.Sprintf("ConfigMap %s is not usable, and its last good content stays in force: %v", topologyName, s.readErr)}, faults...)
	}
	found.fault, s.last = strings.Join(faults, "; "), found
	return found, nil
}

// findMachines lists the cluster's nodes, and brings the addresses up to date.
func (s *surveyor) findMachines(now time.Time) (machines []layout.Machine, ready map[string]bool) {
	// Pods that are not ready count too: they cannot be until they have routes.
	current := map[string]string{}
	for _, pod := range locate.Pods(s.watch.references.endpointSlices(byService, s.watch.namespace, ingressService), locate.NamedPort("http")) {
		if pod.Host != "" && (pod.Ready || current[pod.Node] == "") {
			current[pod.Node] = "http://" + pod.Host
		}
	}
	addresses, podless, ready := map[string]string{}, map[string]time.Time{}, map[string]bool{}
	for _, node := range listOf[*corev1.Node](s.watch.nodes.List()) {
		name, resources := node.Name, node.Status.Allocatable
		address := cmp.Or(current[name], s.addresses[name])
		if ready[name] = isReady(node); ready[name] && current[name] == "" && address != "" {
			if podless[name] = cmp.Or(s.podless[name], now); now.Sub(podless[name]) > forgetAfter {
				address = ""
			}
		}
		if address != "" {
			addresses[name] = address
		}
		machines = append(machines, layout.Machine{
			Name: name, Labels: node.Labels, Address: address,
			Allocatable: placement.Resources{CPU: float64(resources.Cpu().MilliValue()) / 1000, Memory: resources.Memory().Value()},
		})
	}
	s.addresses, s.podless = addresses, podless
	return machines, ready
}

// declare takes the Topology from a ConfigMap, which may be nil. After a fault the one before stays.
func (s *surveyor) declare(source *corev1.ConfigMap) {
	if source == s.read {
		return
	}
	var topology placement.Topology
	if s.read, s.readErr = source, nil; source != nil && len(source.Data)+len(source.BinaryData) > 0 {
		topology, s.readErr = loadTopology(source)
	}
	if s.readErr == nil {
		s.good, s.declared = source, topology
	}
}

// loadTopology lays the ConfigMap out as files, so that the Topology can name the others, such as a TLE file.
func loadTopology(source *corev1.ConfigMap) (_ placement.Topology, err error) {
	files := map[string][]byte{}
	maps.Copy(files, source.BinaryData)
	for name, text := range source.Data {
		files[name] = []byte(text)
	}
	if files[topologyKey] == nil {
		return placement.Topology{}, errors.New("it has no key " + topologyKey)
	}
	folder, err := os.MkdirTemp("", "topology")
	if err != nil {
		return placement.Topology{}, err
	}
	defer func() { err = errors.Join(err, os.RemoveAll(folder)) }()
	for name, content := range files {
		if err := os.WriteFile(filepath.Join(folder, filepath.Base(name)), content, 0o600); err != nil {
			return placement.Topology{}, err
		}
	}
	topology, err := manifest.LoadTopology([]string{filepath.Join(folder, topologyKey)})
	if err != nil {
		return placement.Topology{}, errors.New(strings.ReplaceAll(err.Error(), folder+string(filepath.Separator), ""))
	}
	return topology, nil
}

// remember stores what the next leader cannot find out for itself.
func (s *surveyor) remember(ctx context.Context) error {
	good := cmp.Or(s.good, &corev1.ConfigMap{})
	return errors.Join(s.store(ctx, addressesName, s.addresses, nil), s.store(ctx, lastTopologyName, good.Data, good.BinaryData))
}

func (s *surveyor) store(ctx context.Context, name string, data map[string]string, binary map[string][]byte) error {
	stored := cmp.Or(s.configMap(name), &corev1.ConfigMap{})
	if maps.Equal(stored.Data, data) && maps.EqualFunc(stored.BinaryData, binary, func(a, b []byte) bool { return string(a) == string(b) }) {
		return nil
	}
	client := kubeclient.Get(ctx).CoreV1().ConfigMaps(s.watch.namespace)
	// The cache may be behind our own last write.
	update, err := client.Get(ctx, name, metav1.GetOptions{})
	if err == nil {
		update.Data, update.BinaryData = data, binary
		_, err = client.Update(ctx, update, metav1.UpdateOptions{})
	}
	if apierrors.IsNotFound(err) {
		return fmt.Errorf("the ConfigMap %s is missing: apply config/ again", name)
	} else if err != nil {
		return fmt.Errorf("updating the ConfigMap %s: %w", name, err)
	}
	return nil
}
