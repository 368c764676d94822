package kubernetes

import (
	"context"
	"reflect"
	"slices"
	"strings"
	"sync"

	corev1 "k8s.io/api/core/v1"
	discoveryv1 "k8s.io/api/discovery/v1"
	metav1 "k8s.io/apimachinery/pkg/apis/meta/v1"
	"k8s.io/apimachinery/pkg/apis/meta/v1/unstructured"
	"k8s.io/apimachinery/pkg/runtime/schema"
	"k8s.io/apimachinery/pkg/types"
	"k8s.io/client-go/dynamic/dynamicinformer"
	coreinformers "k8s.io/client-go/informers/core/v1"
	discoveryinformers "k8s.io/client-go/informers/discovery/v1"
	"k8s.io/client-go/tools/cache"
	kubeclient "knative.dev/pkg/client/injection/kube/client"
	"knative.dev/pkg/injection/clients/dynamicclient"
	"knative.dev/pkg/logging"
	"knative.dev/pkg/system"

	"databelt.dev/databelt/adapters/kubernetes/internal/admit"
	"databelt.dev/databelt/internal/knative"
)

// The objects of the installation, all in the controller's namespace.
const (
	ingressService = "databelt-ingress"
	secretName     = "databelt-secret"
	// topologyName is the user's ConfigMap. The other two are the controller's memory.
	topologyName     = "databelt-topology"
	lastTopologyName = "databelt-last-topology"
	addressesName    = "databelt-addresses"
)

const (
	byService  = "service"
	byRevision = "revision"

	servingService  = "serving.knative.dev/service"
	servingRoute    = "serving.knative.dev/route"
	servingRevision = "serving.knative.dev/revision"
)

func resourceOf(kind admit.Kind) schema.GroupVersionResource {
	return schema.GroupVersionResource{Group: knative.Group, Version: "v1", Resource: strings.ToLower(string(kind)) + "s"}
}

// watch is the caches of the cluster. Every replica keeps them, so a new leader starts at once.
type watch struct {
	namespace                                    string
	objects                                      map[admit.Kind]cache.Indexer
	nodes, services, slices, configMaps, secrets cache.Indexer
	references                                   *references
	// changed says that the routes may differ.
	changed signal
	// enqueue asks for an object's status to be looked at.
	enqueue func(admit.Key)

	informers []cache.SharedIndexInformer
	running   sync.WaitGroup
}

// signal wakes one waiter, once however often it was raised.
type signal chan struct{}

func (s signal) raise() {
	select {
	case s <- struct{}{}:
	default:
	}
}

func startWatch(ctx context.Context, enqueue func(types.NamespacedName)) *watch {
	w := &watch{
		namespace: system.Namespace(), objects: map[admit.Kind]cache.Indexer{}, changed: make(signal, 1),
		enqueue: func(key admit.Key) { enqueue(queueKey(key)) },
	}
	w.references = newReferences(ctx, w)
	w.watchEventing(ctx, admit.Broker)
	w.watchEventing(ctx, admit.Trigger)

	client := kubeclient.Get(ctx)
	w.nodes = w.start(ctx, coreinformers.NewNodeInformer(client, 0, nil), trim, func(old, now metav1.Object) bool {
		return old == nil || !reflect.DeepEqual(old, now)
	})
	w.services = w.start(ctx, coreinformers.NewServiceInformer(client, "", 0, nil), trim, func(_, now metav1.Object) bool {
		return w.references.consulted(byService, now.GetNamespace(), now.GetName())
	})
	indexers := cache.Indexers{byService: indexLabel(discoveryv1.LabelServiceName), byRevision: indexLabel(servingRevision)}
	w.slices = w.start(ctx, discoveryinformers.NewEndpointSliceInformer(client, "", 0, indexers), trim, func(_, now metav1.Object) bool {
		return w.references.consulted(byService, now.GetNamespace(), now.GetLabels()[discoveryv1.LabelServiceName]) ||
			w.references.consulted(byRevision, now.GetNamespace(), now.GetLabels()[servingRevision])
	})
	w.configMaps = w.start(ctx, coreinformers.NewConfigMapInformer(client, w.namespace, 0, nil), trim, func(_, now metav1.Object) bool {
		return now.GetName() == topologyName
	})
	onlyOurs := func(options *metav1.ListOptions) { options.FieldSelector = "metadata.name=" + secretName }
	w.secrets = w.start(ctx, coreinformers.NewFilteredSecretInformer(client, w.namespace, 0, nil, onlyOurs), trim,
		func(_, _ metav1.Object) bool { return true })
	return w
}

func (w *watch) watchEventing(ctx context.Context, kind admit.Kind) {
	informer := dynamicinformer.NewFilteredDynamicInformer(dynamicclient.Get(ctx), resourceOf(kind), "", 0, nil, nil).Informer()
	read := func(object any) (any, error) {
		if raw, isRaw := object.(*unstructured.Unstructured); isRaw {
			return admit.Read(kind, raw), nil
		}
		return object, nil
	}
	w.objects[kind] = w.start(ctx, informer, read, func(old, now metav1.Object) bool {
		if before, updated := old.(*admit.Object); updated && before.SameIntent(now.(*admit.Object)) {
			// Someone wrote the status, which may need to be put right.
			w.enqueue(before.Key())
			return false
		}
		return true
	})
}

// start runs an informer. matters says whether a change may affect the routes;
// its old is nil when an object comes or goes.
func (w *watch) start(ctx context.Context, informer cache.SharedIndexInformer, transform cache.TransformFunc,
	matters func(old, now metav1.Object) bool,
) cache.Indexer {
	notice := func(old, now any) {
		before, _ := old.(metav1.Object)
		if tombstone, missed := now.(cache.DeletedFinalStateUnknown); missed {
			now = tombstone.Obj
		}
		if object, isObject := now.(metav1.Object); !isObject || matters(before, object) {
			w.changed.raise()
		}
	}
	alone := func(object any) { notice(nil, object) }
	err := informer.SetTransform(transform)
	if err == nil {
		_, err = informer.AddEventHandler(cache.ResourceEventHandlerFuncs{AddFunc: alone, UpdateFunc: notice, DeleteFunc: alone})
	}
	if err != nil {
		logging.FromContext(ctx).Fatalw("Cannot set up a new informer", "error", err)
	}
	w.informers = append(w.informers, informer)
	w.running.Go(func() { informer.RunWithContext(ctx) })
	return informer.GetIndexer()
}

func (w *watch) synced() bool {
	return !slices.ContainsFunc(w.informers, func(informer cache.SharedIndexInformer) bool { return !informer.HasSynced() })
}

func (w *watch) wait() { w.running.Wait() }

func (w *watch) stored(key admit.Key) *admit.Object {
	return get[*admit.Object](w.objects[key.Kind], key.Namespace, key.Name)
}

// trim drops what is never read, which saves memory and hides a node's heartbeats.
func trim(object any) (any, error) {
	switch object := object.(type) {
	case *corev1.Node:
		trimmed := &corev1.Node{ObjectMeta: metav1.ObjectMeta{Name: object.Name, Labels: object.Labels}}
		trimmed.Status.Allocatable = object.Status.Allocatable
		if isReady(object) {
			trimmed.Status.Conditions = []corev1.NodeCondition{{Type: corev1.NodeReady, Status: corev1.ConditionTrue}}
		}
		return trimmed, nil
	case metav1.Object:
		object.SetManagedFields(nil)
	}
	return object, nil
}

func isReady(node *corev1.Node) bool {
	return slices.ContainsFunc(node.Status.Conditions, func(c corev1.NodeCondition) bool {
		return c.Type == corev1.NodeReady && c.Status == corev1.ConditionTrue
	})
}

func indexLabel(label string) cache.IndexFunc {
	return func(object any) ([]string, error) {
		if slice, isSlice := object.(*discoveryv1.EndpointSlice); isSlice && slice.Labels[label] != "" {
			return []string{slice.Namespace + "/" + slice.Labels[label]}, nil
		}
		return nil, nil
	}
}

// get returns nil for an object that is absent. An informer's cache has no other way to fail.
func get[T any](store cache.Store, namespace, name string) T {
	item, _, _ := store.GetByKey(cache.NewObjectName(namespace, name).String())
	typed, _ := item.(T)
	return typed
}

func listOf[T any](items []any) []T {
	typed := make([]T, len(items))
	for i, item := range items {
		typed[i] = item.(T)
	}
	return typed
}
