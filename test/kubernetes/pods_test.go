package kubernetes_test

import (
	"encoding/base64"
	"fmt"
	"net"
	"regexp"
	"strings"
	"testing"

	corev1 "k8s.io/api/core/v1"
	"k8s.io/apimachinery/pkg/apis/meta/v1/unstructured"

	"databelt.dev/databelt/internal/testkit/testenv"
	"databelt.dev/databelt/test/internal/rig"
)

// pod is a pod of config/, run as processes with an address of their own on loopback.
type pod struct {
	machine, ip string
	// folder is the machine's hostPath.
	folder      string
	main, redis *process
}

func (p *pod) url() string { return "http://" + net.JoinHostPort(p.ip, "8080") }

var variable = regexp.MustCompile(`\$\(\w+\)`)

// launch does a kubelet's part for one container. local replaces what is
// private to a pod or comes from cluster DNS; all else is as config/ has it.
func (c *cluster) launch(t *testing.T, p *pod, container corev1.Container, program string, local *strings.Replacer, env ...string) *process {
	t.Helper()
	values := map[string]string{}
	expand := func(text string) string {
		return variable.ReplaceAllStringFunc(local.Replace(text), func(name string) string { return values[name[2:len(name)-1]] })
	}
	fields := map[string]string{"status.podIP": p.ip, "spec.nodeName": p.machine, "metadata.namespace": system, "metadata.name": "pod-" + p.ip}
	for _, v := range container.Env {
		switch {
		case v.ValueFrom == nil:
			values[v.Name] = expand(v.Value)
		case v.ValueFrom.FieldRef != nil:
			values[v.Name] = fields[v.ValueFrom.FieldRef.FieldPath]
		default:
			values[v.Name] = c.awaitSecret(t, v.ValueFrom.SecretKeyRef.Name, v.ValueFrom.SecretKeyRef.Key)
		}
		env = append(env, v.Name+"="+values[v.Name])
	}
	var args []string
	for _, arg := range container.Args {
		args = append(args, expand(arg))
	}
	return start(c.owner, container.Name+" at "+p.ip, env, program, args...)
}

func (c *cluster) awaitSecret(t *testing.T, name, key string) string {
	t.Helper()
	var text string
	testenv.Eventually(t, func() error {
		if text, _, _ = unstructured.NestedString(c.get(t, ref{"v1", "Secret", system, name}).Object, "data", key); text == "" {
			return fmt.Errorf("the Secret %s has no %s", name, key)
		}
		return nil
	})
	value, err := base64.StdEncoding.DecodeString(text)
	must(t, err)
	return string(value)
}

func awaitProbes(t *testing.T, p *pod, container corev1.Container) {
	t.Helper()
	for _, probe := range []*corev1.Probe{container.LivenessProbe, container.ReadinessProbe} {
		if port := container.Ports[0]; port.Name != probe.HTTPGet.Port.StrVal || port.ContainerPort != 8080 {
			t.Fatalf("%s is probed on port %v", container.Name, probe.HTTPGet.Port)
		}
		awaitOK(t, p.url()+probe.HTTPGet.Path)
	}
}

func (c *cluster) controllerContainer() corev1.Container {
	return templates(c.install)["databelt-controller"].Spec.Containers[0]
}

// launchController starts a replica at p's address, and does not wait for it.
func (c *cluster) launchController(t *testing.T, p *pod) {
	t.Helper()
	p.main = c.launch(t, p, c.controllerContainer(), rig.Build(t, "./cmd/controller"), strings.NewReplacer(),
		"KUBECONFIG="+c.kubeconfig, "PROFILING_PORT=0", "TMPDIR="+c.owner.TempDir(),
		"DATABELT_LISTEN="+p.ip+":8080", "DATABELT_EXTENDER_LISTEN="+p.ip+":8081")
}

func (c *cluster) startController(t *testing.T) {
	t.Helper()
	c.launchController(t, c.controller)
	awaitProbes(t, c.controller, c.controllerContainer())
}

// startNode starts the DaemonSet's pod on a machine, and waits until it is ready.
func (c *cluster) startNode(t *testing.T, machine string) {
	t.Helper()
	p, spec := c.nodes[machine], templates(c.install)["databelt-node"].Spec
	local := strings.NewReplacer("127.0.0.1", p.ip, "/data", p.folder, ":9092", p.ip+":9092",
		"http://databelt-controller.databelt.svc", c.controllerService)
	redis := spec.InitContainers[1]
	p.redis = c.launch(t, p, redis, testenv.Program(t, redis.Command[0]), local)
	p.main = c.launch(t, p, spec.Containers[0], rig.Binary(t), local)
	awaitProbes(t, p, spec.Containers[0])
}

func (c *cluster) stopNode(t *testing.T, machine string) {
	t.Helper()
	c.nodes[machine].main.stop(t)
	c.nodes[machine].redis.stop(t)
}
