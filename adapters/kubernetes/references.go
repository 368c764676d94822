package kubernetes

import (
	"context"
	"fmt"
	"maps"
	"net/url"
	"sync"
	"time"

	corev1 "k8s.io/api/core/v1"
	apierrors "k8s.io/apimachinery/pkg/api/errors"
	"k8s.io/apimachinery/pkg/api/meta"
	metav1 "k8s.io/apimachinery/pkg/apis/meta/v1"
	"k8s.io/apimachinery/pkg/apis/meta/v1/unstructured"
	"k8s.io/apimachinery/pkg/runtime"
	"k8s.io/apimachinery/pkg/runtime/schema"
	"k8s.io/apimachinery/pkg/types"
	"k8s.io/client-go/dynamic/dynamicinformer"
	"k8s.io/client-go/tools/cache"
	"knative.dev/pkg/apis"
	"knative.dev/pkg/apis/duck"
	duckv1 "knative.dev/pkg/apis/duck/v1"
	"knative.dev/pkg/client/injection/ducks/duck/v1/addressable"
	"knative.dev/pkg/controller"
	"knative.dev/pkg/injection/clients/dynamicclient"
	"knative.dev/pkg/network"
	"knative.dev/pkg/resolver"
	"knative.dev/pkg/tracker"

	"databelt.dev/databelt/internal/knative"
)

const (
	// interestLease is how long after it was last read a change of an object still causes a new plan.
	interestLease = 5 * time.Minute
	// askAgainAfter spaces the attempts to watch a kind that is missing or forbidden.
	askAgainAfter = 5 * time.Second
	listTimeout   = 20 * time.Second
)

// references reads the objects that Brokers and Triggers refer to, and makes
// their changes cause a new plan. It implements admit.Cluster.
type references struct {
	ctx      context.Context
	watch    *watch
	resolver *resolver.URIResolver
	statuses duck.InformerFactory

	mu       sync.Mutex
	interest map[subject]time.Time
}

type subject struct{ what, namespace, name string }

// everything is the parent of all tracked references, as any change leads to the one plan.
var everything = &corev1.ConfigMap{ObjectMeta: metav1.ObjectMeta{Name: leadership.Name}}

func newReferences(ctx context.Context, w *watch) *references {
	r := &references{ctx: ctx, watch: w, interest: map[subject]time.Time{}}
	r.statuses = &duck.CachedInformerFactory{Delegate: &patient{InformerFactory: statusInformers{r}}}
	// The injected factory would not do: it keeps the context of a kind's first attempt for all later ones.
	addressables := &duck.TypedInformerFactory{Client: dynamicclient.Get(ctx), Type: &duckv1.AddressableType{}, StopChannel: ctx.Done()}
	ctx = context.WithValue(ctx, addressable.Key{}, &patient{InformerFactory: addressables})
	r.resolver = resolver.NewURIResolverFromTracker(ctx, tracker.New(func(types.NamespacedName) { w.changed.raise() }, interestLease))
	return r
}

// consult comes before the read, so that no change can fall between the two.
func (r *references) consult(what, namespace, name string) {
	r.mu.Lock()
	defer r.mu.Unlock()
	r.interest[subject{what, namespace, name}] = time.Now()
}

func (r *references) consulted(what, namespace, name string) bool {
	r.mu.Lock()
	defer r.mu.Unlock()
	_, found := r.interest[subject{what, namespace, name}]
	return found
}

func (r *references) forgetUnused() {
	r.mu.Lock()
	defer r.mu.Unlock()
	maps.DeleteFunc(r.interest, func(_ subject, last time.Time) bool { return time.Since(last) > interestLease })
}

func isCoreService(ref knative.Reference) bool {
	return ref.APIVersion == "v1" && ref.Kind == "Service"
}

func (r *references) Address(ref knative.Reference, secure bool) (*url.URL, string, error) {
	if isCoreService(ref) {
		// The resolver would keep a second cache of all Services.
		if r.service(ref.Namespace, ref.Name) == nil {
			return nil, "", fmt.Errorf("there is no Service %s/%s", ref.Namespace, ref.Name)
		}
		address := &url.URL{Scheme: "http", Host: network.GetServiceHostname(ref.Name, ref.Namespace)}
		if secure {
			address.Scheme = "https"
		}
		return address, "", nil
	}
	target := duckv1.KReference{APIVersion: ref.APIVersion, Kind: ref.Kind, Namespace: ref.Namespace, Name: ref.Name}
	found, err := r.resolver.AddressableFromDestinationV1(r.ctx, duckv1.Destination{Ref: &target}, everything)
	if apierrors.IsBadRequest(err) {
		// The resolver's own words print pointers, and would differ from one plan to the next.
		return nil, "", fmt.Errorf("%s %s/%s has no address yet", ref.Kind, ref.Namespace, ref.Name)
	} else if err != nil {
		return nil, "", err
	}
	address, err := knative.ParseHTTPURL(found.URL.String())
	if found.CACerts == nil {
		return address, "", err
	}
	return address, *found.CACerts, err
}

func (r *references) Readiness(ref knative.Reference) (*apis.Condition, error) {
	var object duckv1.KResource
	if err := r.read(ref, &object); err != nil || object.Status.ObservedGeneration != object.Generation {
		return nil, err
	}
	return object.Status.GetCondition(apis.ConditionReady), nil
}

// read fills into with the metadata and status of an object of any kind.
func (r *references) read(ref knative.Reference, into any) error {
	resource, _ := meta.UnsafeGuessKindToResource(schema.FromAPIVersionAndKind(ref.APIVersion, ref.Kind))
	r.consult(resource.String(), ref.Namespace, ref.Name)
	_, lister, err := r.statuses.Get(r.ctx, resource)
	if err != nil {
		return fmt.Errorf("cannot read %s: %w", resource.GroupResource(), err)
	}
	object, err := lister.ByNamespace(ref.Namespace).Get(ref.Name)
	if err != nil {
		return err
	}
	return runtime.DefaultUnstructuredConverter.FromUnstructured(object.(*unstructured.Unstructured).Object, into)
}

// statusInformers watches kinds that are known only at run time.
type statusInformers struct{ *references }

func (s statusInformers) Get(ctx context.Context, resource schema.GroupVersionResource) (cache.SharedIndexInformer, cache.GenericLister, error) {
	client := dynamicclient.Get(s.ctx)
	// An informer would try for ever, and never say why.
	if _, err := client.Resource(resource).List(ctx, metav1.ListOptions{Limit: 1}); err != nil {
		return nil, nil, err
	}
	generic := dynamicinformer.NewFilteredDynamicInformer(client, resource, "", 0, nil, nil)
	informer := generic.Informer()
	if err := informer.SetTransform(keepStatus); err != nil {
		return nil, nil, err
	}
	_, err := informer.AddEventHandler(controller.HandleAll(func(object any) {
		if name, err := cache.DeletionHandlingObjectToName(object); err != nil || s.consulted(resource.String(), name.Namespace, name.Name) {
			s.watch.changed.raise()
		}
	}))
	if err != nil {
		return nil, nil, err
	}
	life, abandon := context.WithCancel(s.ctx)
	s.watch.running.Go(func() {
		defer abandon()
		informer.RunWithContext(life)
	})
	if !cache.WaitForCacheSync(ctx.Done(), informer.HasSynced) {
		abandon()
		return nil, nil, ctx.Err()
	}
	return informer, generic.Lister(), nil
}

func keepStatus(object any) (any, error) {
	if raw, isRaw := object.(*unstructured.Unstructured); isRaw {
		maps.DeleteFunc(raw.Object, func(field string, _ any) bool {
			return field != "apiVersion" && field != "kind" && field != "metadata" && field != "status"
		})
		raw.SetManagedFields(nil)
		raw.SetAnnotations(nil)
	}
	return object, nil
}

// patient bounds the wait for a kind, and repeats a recent failure in place of
// asking again. Else each Trigger that names a missing kind would cost a
// request in every plan.
type patient struct {
	duck.InformerFactory
	failures sync.Map
}

type failure struct {
	err   error
	until time.Time
}

func (p *patient) Get(ctx context.Context, resource schema.GroupVersionResource) (cache.SharedIndexInformer, cache.GenericLister, error) {
	if last, found := p.failures.Load(resource); found && time.Now().Before(last.(failure).until) {
		return nil, nil, last.(failure).err
	}
	ctx, cancel := context.WithTimeout(ctx, listTimeout)
	defer cancel()
	began := time.Now()
	informer, lister, err := p.InformerFactory.Get(ctx, resource)
	if err != nil {
		// A kind that hangs gets at most a tenth of the controller's time.
		p.failures.Store(resource, failure{err, time.Now().Add(max(askAgainAfter, 10*time.Since(began)))})
	}
	return informer, lister, err
}
