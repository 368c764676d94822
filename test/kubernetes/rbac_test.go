package kubernetes_test

import (
	"fmt"
	"net/http"
	"slices"
	"strings"
	"sync"
	"testing"

	appsv1 "k8s.io/api/apps/v1"
	rbacv1 "k8s.io/api/rbac/v1"
	"k8s.io/apimachinery/pkg/util/sets"
	"k8s.io/apiserver/pkg/endpoints/request"
	"k8s.io/component-helpers/auth/rbac/validation"
)

// knativeRoles stand for the aggregated roles that Knative installs, as far as the tests' kinds go.
var knativeRoles = map[string][]rbacv1.PolicyRule{
	"addressable-resolver": {{
		APIGroups: []string{"serving.knative.dev", "eventing.knative.dev", "messaging.knative.dev"},
		Resources: []string{"services", "brokers", "channels"}, Verbs: []string{"get", "list", "watch"},
	}},
	"source-observer": {{APIGroups: []string{"sources.knative.dev"}, Resources: []string{"pingsources"}, Verbs: []string{"get", "list", "watch"}}},
}

// grant is one verb on one resource, in one namespace or, with none, in all.
type grant struct {
	rule      rbacv1.PolicyRule
	namespace string
	// shipped says that config/ spells it out.
	shipped, used bool
}

// authorizer enforces the rights that config/ gives the controller, and records its calls.
type authorizer struct {
	mu     sync.Mutex
	grants []*grant
	denied sets.Set[string]
	// statusWrites counts by namespace.
	statusWrites map[string]int
	// stalled is a resource whose lists and watches fail, as on a struggling server.
	stalled string
}

func newAuthorizer(t *testing.T, install objects) *authorizer {
	a := &authorizer{denied: sets.New[string](), statusWrites: map[string]int{}}
	controller := named[*appsv1.Deployment](t, install, "databelt-controller")
	account := rbacv1.Subject{Kind: rbacv1.ServiceAccountKind, Namespace: controller.Namespace, Name: controller.Spec.Template.Spec.ServiceAccountName}
	add := func(rules []rbacv1.PolicyRule, namespace string, shipped bool) {
		for _, rule := range rules {
			for _, single := range validation.BreakdownRule(rule) {
				a.grants = append(a.grants, &grant{rule: single, namespace: namespace, shipped: shipped})
			}
		}
	}
	for _, binding := range ofType[*rbacv1.ClusterRoleBinding](install) {
		switch rules, isKnatives := knativeRoles[binding.RoleRef.Name]; {
		case !slices.Contains(binding.Subjects, account):
		case isKnatives:
			add(rules, "", false)
		default:
			add(named[*rbacv1.ClusterRole](t, install, binding.RoleRef.Name).Rules, "", true)
		}
	}
	for _, binding := range ofType[*rbacv1.RoleBinding](install) {
		if slices.Contains(binding.Subjects, account) {
			add(named[*rbacv1.Role](t, install, binding.RoleRef.Name).Rules, binding.Namespace, true)
		}
	}
	return a
}

func (a *authorizer) guard(next http.Handler) http.Handler {
	reader := request.RequestInfoFactory{APIPrefixes: sets.NewString("api", "apis"), GrouplessAPIPrefixes: sets.NewString("api")}
	return http.HandlerFunc(func(w http.ResponseWriter, r *http.Request) {
		call, err := reader.NewRequestInfo(r)
		if err != nil {
			http.Error(w, err.Error(), http.StatusBadRequest)
		} else if status := a.admit(call); status != http.StatusOK {
			http.Error(w, http.StatusText(status), status)
		} else {
			next.ServeHTTP(w, r)
		}
	})
}

func (a *authorizer) admit(call *request.RequestInfo) int {
	// Kubernetes lets everyone read this.
	if call.Path == "/version" {
		return http.StatusOK
	}
	resource := strings.TrimSuffix(call.Resource+"/"+call.Subresource, "/")
	wanted := rbacv1.PolicyRule{APIGroups: []string{call.APIGroup}, Resources: []string{resource}, Verbs: []string{call.Verb}}
	if call.Name != "" {
		wanted.ResourceNames = []string{call.Name}
	}
	a.mu.Lock()
	defer a.mu.Unlock()
	allowed := false
	for _, g := range a.grants {
		if covered, _ := validation.Covers([]rbacv1.PolicyRule{g.rule}, []rbacv1.PolicyRule{wanted}); covered && (g.namespace == "" || g.namespace == call.Namespace) {
			allowed, g.used = true, true
		}
	}
	switch {
	case !allowed:
		a.denied.Insert(fmt.Sprintf("%s %s.%s", call.Verb, resource, call.APIGroup))
		return http.StatusForbidden
	case resource == a.stalled:
		return http.StatusServiceUnavailable
	case call.Subresource == "status":
		a.statusWrites[call.Namespace]++
	}
	return http.StatusOK
}

func (a *authorizer) stall(resource string) {
	a.mu.Lock()
	defer a.mu.Unlock()
	a.stalled = resource
}

func (a *authorizer) writesIn(namespace string) int {
	a.mu.Lock()
	defer a.mu.Unlock()
	return a.statusWrites[namespace]
}

func testRightsAreExact(t *testing.T, c *cluster) {
	c.rights.mu.Lock()
	defer c.rights.mu.Unlock()
	// One Trigger names a kind that nobody has granted, to see how that is reported.
	if denied := sets.List(c.rights.denied); !slices.Equal(denied, []string{"list gadgets.example.test"}) {
		t.Errorf("the controller was refused %q", denied)
	}
	for _, g := range c.rights.grants {
		if g.shipped && !g.used {
			t.Errorf("the controller never needed %v", g.rule.String())
		}
	}
}
