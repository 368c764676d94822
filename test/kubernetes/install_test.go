package kubernetes_test

import (
	"bufio"
	"errors"
	"io"
	"log"
	"os"
	"os/exec"
	"path/filepath"
	goruntime "runtime"
	"slices"
	"strings"
	"testing"

	"github.com/google/go-containerregistry/pkg/name"
	"github.com/google/go-containerregistry/pkg/registry"
	imagev1 "github.com/google/go-containerregistry/pkg/v1"
	"github.com/google/go-containerregistry/pkg/v1/empty"
	"github.com/google/go-containerregistry/pkg/v1/mutate"
	"github.com/google/go-containerregistry/pkg/v1/remote"
	appsv1 "k8s.io/api/apps/v1"
	corev1 "k8s.io/api/core/v1"
	metav1 "k8s.io/apimachinery/pkg/apis/meta/v1"
	"k8s.io/apimachinery/pkg/labels"
	"k8s.io/apimachinery/pkg/runtime"
	"k8s.io/apimachinery/pkg/runtime/serializer"
	utilyaml "k8s.io/apimachinery/pkg/util/yaml"
	"k8s.io/client-go/kubernetes/scheme"
	"k8s.io/pod-security-admission/api"
	"k8s.io/pod-security-admission/policy"
	"sigs.k8s.io/yaml"

	"databelt.dev/databelt/internal/testkit/testenv"
)

type objects []runtime.Object

// documents splits YAML, leaving out what has only comments.
func documents(t *testing.T, text string) (all [][]byte) {
	t.Helper()
	for reader := utilyaml.NewYAMLReader(bufio.NewReader(strings.NewReader(text))); ; {
		document, err := reader.Read()
		if errors.Is(err, io.EOF) {
			return all
		}
		must(t, err)
		asJSON, err := yaml.YAMLToJSONStrict(document)
		if must(t, err); string(asJSON) != "null" {
			all = append(all, asJSON)
		}
	}
}

// decodeStrictly fails on an unknown kind, and on an unknown or repeated field.
func decodeStrictly(t *testing.T, text string) (all objects) {
	t.Helper()
	decoder := serializer.NewCodecFactory(scheme.Scheme, serializer.EnableStrict).UniversalDeserializer()
	for _, document := range documents(t, text) {
		object, _, err := decoder.Decode(document, nil, nil)
		must(t, err)
		all = append(all, object)
	}
	return all
}

// readConfig joins the files under config/ that match a pattern.
func readConfig(t *testing.T, pattern string) string {
	t.Helper()
	paths, err := filepath.Glob(filepath.Join(testenv.Root(), "config", pattern))
	if must(t, err); len(paths) == 0 {
		t.Fatalf("config/ has no %s", pattern)
	}
	var texts []string
	for _, path := range paths {
		texts = append(texts, readFile(t, path))
	}
	return strings.Join(texts, "---\n")
}

func ofType[T runtime.Object](all objects) (found []T) {
	for _, object := range all {
		if typed, is := object.(T); is {
			found = append(found, typed)
		}
	}
	return found
}

func named[T interface {
	runtime.Object
	metav1.Object
}](t *testing.T, all objects, name string,
) T {
	t.Helper()
	found := slices.DeleteFunc(ofType[T](all), func(object T) bool { return object.GetName() != name })
	if len(found) != 1 {
		t.Fatalf("there are %d of %T named %s", len(found), found, name)
	}
	return found[0]
}

func templates(all objects) map[string]corev1.PodTemplateSpec {
	found := map[string]corev1.PodTemplateSpec{}
	for _, object := range all {
		switch workload := object.(type) {
		case *appsv1.Deployment:
			found[workload.Name] = workload.Spec.Template
		case *appsv1.DaemonSet:
			found[workload.Name] = workload.Spec.Template
		case *appsv1.StatefulSet:
			found[workload.Name] = workload.Spec.Template
		}
	}
	return found
}

// sharedCacheGo keeps ko from compiling everything again under -trimpath.
const sharedCacheGo = `#!/bin/sh
for argument; do shift; [ "$argument" = -trimpath ] || set -- "$@" "$argument"; done
unset CGO_ENABLED
exec go "$@"
`

// TestKoResolves builds for this machine alone, unless DATABELT_TEST_RELEASE is
// set. Then ko builds exactly what it would for a user, which takes many minutes.
func TestKoResolves(t *testing.T) {
	ko := testenv.Program(t, "ko")
	host := strings.TrimPrefix(serve(t, registry.New(registry.Logger(log.New(io.Discard, "", 0)))), "http://")
	var base imagev1.ImageIndex = empty.Index
	for _, architecture := range []string{"amd64", "arm64", "s390x"} {
		file := &imagev1.ConfigFile{OS: "linux", Architecture: architecture}
		image, err := mutate.ConfigFile(empty.Image, file)
		must(t, err)
		base = mutate.AppendManifests(base, mutate.IndexAddendum{Add: image, Descriptor: imagev1.Descriptor{Platform: file.Platform()}})
	}
	must(t, remote.WriteIndex(reference(t, host+"/base"), base))

	command := exec.Command(ko, "resolve", "-f", "config/")
	command.Env = append(os.Environ(), "KO_DOCKER_REPO="+host+"/databelt", "KO_DEFAULTBASEIMAGE="+host+"/base", "DOCKER_CONFIG="+t.TempDir())
	release := os.Getenv("DATABELT_TEST_RELEASE") != ""
	if !release {
		wrapper := filepath.Join(t.TempDir(), "go")
		must(t, os.WriteFile(wrapper, []byte(sharedCacheGo), 0o700))
		command.Env, command.Args = append(command.Env, "KO_GO_PATH="+wrapper), append(command.Args, "--platform", "linux/"+goruntime.GOARCH)
	}
	var said strings.Builder
	command.Dir, command.Stderr = testenv.Root(), &said
	output, err := command.Output()
	if err != nil {
		t.Fatalf("ko: %v\n%s", err, said.String())
	}

	resolved := decodeStrictly(t, string(output))
	if want := len(documents(t, readConfig(t, "*.yaml"))); len(resolved) != want {
		t.Errorf("ko gave %d objects for %d", len(resolved), want)
	}
	for workload, program := range map[string]string{"databelt-controller": "/ko-app/controller", "databelt-node": "/ko-app/databelt"} {
		built := templates(resolved)[workload].Spec.Containers[0].Image
		if !strings.HasPrefix(built, host+"/") {
			t.Fatalf("%s has the image %s", workload, built)
		}
		architectures := []string{goruntime.GOARCH}
		if release {
			architectures = []string{"amd64", "arm64"}
		}
		for _, architecture := range architectures {
			image, err := remote.Image(reference(t, built), remote.WithPlatform(imagev1.Platform{OS: "linux", Architecture: architecture}))
			must(t, err)
			file, err := image.ConfigFile()
			if must(t, err); !slices.Equal(file.Config.Entrypoint, []string{program}) || file.Architecture != architecture {
				t.Errorf("%s starts %q on %s", workload, file.Config.Entrypoint, file.Architecture)
			}
		}
	}

	var settings struct{ DefaultPlatforms []string }
	must(t, yaml.Unmarshal([]byte(readFile(t, filepath.Join(testenv.Root(), ".ko.yaml"))), &settings))
	if !slices.Equal(settings.DefaultPlatforms, []string{"linux/amd64", "linux/arm64"}) {
		t.Errorf("ko builds for %q", settings.DefaultPlatforms)
	}
}

func reference(t *testing.T, text string) name.Reference {
	parsed, err := name.ParseReference(text)
	must(t, err)
	return parsed
}

func TestLongRunningContainersAreRestrictedButForOneHostPath(t *testing.T) {
	evaluator, err := policy.NewEvaluator(policy.DefaultChecks(), nil)
	must(t, err)
	all := templates(decodeStrictly(t, readConfig(t, "*.yaml")+"---\n"+readConfig(t, "samples/global-store/*")))
	if len(all) != 3 {
		t.Fatalf("found %d workloads", len(all))
	}
	hostPaths := 0
	for workload, pod := range all {
		for i, volume := range pod.Spec.Volumes {
			if volume.HostPath != nil {
				hostPaths++
				pod.Spec.Volumes[i].VolumeSource = corev1.VolumeSource{EmptyDir: &corev1.EmptyDirVolumeSource{}}
			}
		}
		pod.Spec.InitContainers = slices.DeleteFunc(pod.Spec.InitContainers, func(c corev1.Container) bool { return c.RestartPolicy == nil })
		results := evaluator.EvaluatePod(api.LevelVersion{Level: api.LevelRestricted, Version: api.LatestVersion()}, &pod.ObjectMeta, &pod.Spec)
		if verdict := policy.AggregateCheckResults(results); !verdict.Allowed {
			t.Errorf("%s: %s", workload, verdict.ForbiddenDetail())
		}
		for _, c := range slices.Concat(pod.Spec.InitContainers, pod.Spec.Containers) {
			if c.LivenessProbe == nil || c.Resources.Limits.Memory().IsZero() || c.Resources.Requests.Cpu().IsZero() {
				t.Errorf("%s: %s lacks a probe, a request or a limit", workload, c.Name)
			}
		}
	}
	if hostPaths != 1 {
		t.Errorf("there are %d hostPaths", hostPaths)
	}
}

func TestServicesLeadToTheirPods(t *testing.T) {
	all := decodeStrictly(t, readConfig(t, "*.yaml")+"---\n"+readConfig(t, "samples/global-store/*"))
	for service, workload := range map[string]string{
		"databelt-ingress": "databelt-node", "databelt-controller": "databelt-controller", "databelt-global-store": "databelt-global-store",
	} {
		spec, pod := named[*corev1.Service](t, all, service).Spec, templates(all)[workload]
		hasPort := slices.ContainsFunc(pod.Spec.Containers[0].Ports, func(p corev1.ContainerPort) bool { return p.Name == spec.Ports[0].TargetPort.StrVal })
		if !hasPort || !labels.SelectorFromSet(spec.Selector).Matches(labels.Set(pod.Labels)) {
			t.Errorf("Service %s does not lead to %s", service, workload)
		}
	}
	if local := named[*corev1.Service](t, all, "databelt-ingress").Spec.InternalTrafficPolicy; local == nil || *local != corev1.ServiceInternalTrafficPolicyLocal {
		t.Error("ingress may leave the sender's node")
	}
	if secret := named[*corev1.Secret](t, all, "databelt-secret"); len(secret.Data)+len(secret.StringData) > 0 {
		t.Error("a secret is shipped")
	}
}
