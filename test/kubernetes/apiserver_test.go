// Package kubernetes_test runs the controller and the nodes, as config/ starts
// them, against a real API server. It is a module of its own to keep that
// server and ko out of the product's dependencies.
package kubernetes_test

import (
	"fmt"
	"log/slog"
	"net/http"
	"net/http/httptest"
	"os"
	"path/filepath"
	"strings"
	"testing"

	apiextensionsv1 "k8s.io/apiextensions-apiserver/pkg/apis/apiextensions/v1"
	"k8s.io/apiextensions-apiserver/pkg/client/clientset/clientset"
	"k8s.io/apiextensions-apiserver/test/integration/fixtures"
	metav1 "k8s.io/apimachinery/pkg/apis/meta/v1"
	"k8s.io/client-go/rest"
	"k8s.io/klog/v2"
	"sigs.k8s.io/yaml"

	"databelt.dev/databelt/internal/testkit/testenv"
	"databelt.dev/databelt/test/internal/rig"
)

func TestMain(m *testing.M) {
	klog.SetSlogLogger(slog.New(slog.DiscardHandler))
	rig.Main(m)
}

// coreGroup holds the core kinds. The server has none of its own, so they are
// custom resources there, and the front gives them their usual paths.
const coreGroup = "core.standin.test"

// startAPIServer returns a server with Knative's own Broker and Trigger CRDs,
// and schemaless stand-ins for the other kinds.
func startAPIServer(t *testing.T) *rest.Config {
	folder := testenv.Data(t, "conformance", "knative-crds")
	clients, peers := "http://"+rig.FreeAddress(t), "http://"+rig.FreeAddress(t)
	start(t, "etcd", nil, testenv.Program(t, "etcd"), "--data-dir", filepath.Join(t.TempDir(), "etcd"), "--unsafe-no-fsync",
		"--listen-client-urls", clients, "--advertise-client-urls", clients,
		"--listen-peer-urls", peers, "--initial-advertise-peer-urls", peers, "--initial-cluster", "default="+peers)
	awaitOK(t, clients+"/health")
	t.Setenv("KUBE_INTEGRATION_ETCD_URL", clients)

	// The server wants a main API server to delegate to, and by default tries an address that is not ours.
	nobody := httptest.NewServer(http.NotFoundHandler())
	t.Cleanup(nobody.Close)
	delegate := writeKubeconfig(t, nobody.URL)
	stop, config, _, err := fixtures.StartDefaultServer(t,
		"--kubeconfig", delegate, "--authentication-kubeconfig", delegate, "--authorization-kubeconfig", delegate)
	must(t, err)
	t.Cleanup(stop)

	definitions := []*apiextensionsv1.CustomResourceDefinition{
		standIn(coreGroup, "Node"), standIn(coreGroup, "Service"), standIn(coreGroup, "ConfigMap"), standIn(coreGroup, "Secret"),
		standIn("discovery.k8s.io", "EndpointSlice"), standIn("coordination.k8s.io", "Lease"),
		standIn("serving.knative.dev", "Service"), standIn("sources.knative.dev", "PingSource"),
	}
	for _, file := range []string{"broker.yaml", "trigger.yaml"} {
		var definition apiextensionsv1.CustomResourceDefinition
		must(t, yaml.Unmarshal([]byte(readFile(t, filepath.Join(folder, file))), &definition))
		definitions = append(definitions, &definition)
	}
	client := clientset.NewForConfigOrDie(config)
	for _, definition := range definitions {
		_, err := client.ApiextensionsV1().CustomResourceDefinitions().Create(t.Context(), definition, metav1.CreateOptions{})
		must(t, err)
	}
	for _, definition := range definitions {
		path := fmt.Sprintf("/apis/%s/v1/%s", definition.Spec.Group, definition.Spec.Names.Plural)
		testenv.Eventually(t, func() error { return client.RESTClient().Get().AbsPath(path).Do(t.Context()).Error() })
	}
	return config
}

func standIn(group, kind string) *apiextensionsv1.CustomResourceDefinition {
	plural, scope := strings.ToLower(kind)+"s", apiextensionsv1.NamespaceScoped
	if kind == "Node" {
		scope = apiextensionsv1.ClusterScoped
	}
	anything := &apiextensionsv1.JSONSchemaProps{Type: "object", XPreserveUnknownFields: new(true)}
	return &apiextensionsv1.CustomResourceDefinition{
		ObjectMeta: metav1.ObjectMeta{Name: plural + "." + group, Annotations: map[string]string{"api-approved.kubernetes.io": "unapproved, a stand-in"}},
		Spec: apiextensionsv1.CustomResourceDefinitionSpec{
			Group: group, Scope: scope, Names: apiextensionsv1.CustomResourceDefinitionNames{Kind: kind, Plural: plural},
			Versions: []apiextensionsv1.CustomResourceDefinitionVersion{{
				Name: "v1", Served: true, Storage: true, Schema: &apiextensionsv1.CustomResourceValidation{OpenAPIV3Schema: anything},
			}},
		},
	}
}

func writeKubeconfig(t *testing.T, server string) string {
	path := filepath.Join(t.TempDir(), "kubeconfig")
	must(t, os.WriteFile(path, fmt.Appendf(nil, `---
{apiVersion: v1, kind: Config, current-context: test,
clusters: [{name: test, cluster: {server: %q}}], contexts: [{name: test, context: {cluster: test}}]}`, server), 0o600))
	return path
}
