package kubernetes

import (
	"strings"
	"time"

	apierrors "k8s.io/apimachinery/pkg/api/errors"
	metav1 "k8s.io/apimachinery/pkg/apis/meta/v1"
	"k8s.io/apimachinery/pkg/apis/meta/v1/unstructured"
	"k8s.io/apimachinery/pkg/runtime"
	"k8s.io/apimachinery/pkg/types"
	"knative.dev/pkg/controller"
	"knative.dev/pkg/injection/clients/dynamicclient"

	"databelt.dev/databelt/adapters/kubernetes/internal/admit"
	"databelt.dev/databelt/internal/knative"
)

// sweepEvery notices what only time changes, such as a node falling out of contact.
const sweepEvery = time.Second

// queueKey lets both kinds share a queue, and so a lease.
func queueKey(key admit.Key) types.NamespacedName {
	return types.NamespacedName{Namespace: key.Namespace, Name: string(key.Kind) + ":" + key.Name}
}

func parseQueueKey(text string) admit.Key {
	namespace, rest, _ := strings.Cut(text, "/")
	kind, name, _ := strings.Cut(rest, ":")
	return admit.Key{Kind: admit.Kind(kind), Namespace: namespace, Name: name}
}

// keepSweeping queues the objects whose status is out of date, whenever the plan or the nodes have moved on.
func (t *term) keepSweeping() {
	var swept *publication
	waiting := false
	for t.pause(gathering) {
		select {
		case <-t.news:
		case <-time.After(sweepEvery):
		case <-t.ctx.Done():
		}
		latest, progress := t.latest.Load(), t.hub.Progress()
		if before := t.progress.Swap(&progress); latest == nil || latest == swept && *before == progress && !waiting {
			continue
		}
		swept, waiting = latest, false
		for key := range latest.Keys() {
			switch _, _, action := t.wantedStatus(key); action {
			case admit.Write:
				t.watch.enqueue(key)
			case admit.Wait:
				waiting = true
			}
		}
	}
}

func (t *term) wantedStatus(key admit.Key) (*admit.Object, admit.Status, admit.Action) {
	latest, progress, stored := t.latest.Load(), t.progress.Load(), t.watch.stored(key)
	if latest == nil || progress == nil || stored == nil {
		return nil, admit.Status{}, admit.Leave
	}
	status, action := latest.Status(stored, admit.Moment{Now: time.Now(), Progress: *progress, Stored: t.watch.stored})
	return stored, status, action
}

func (t *term) writeStatus(text string) error {
	key := parseQueueKey(text)
	stored, status, action := t.wantedStatus(key)
	switch action {
	case admit.Leave:
		return controller.NewSkipKey(text)
	case admit.Wait:
		return controller.NewRequeueAfter(sweepEvery)
	}
	content, err := runtime.DefaultUnstructuredConverter.ToUnstructured(&status)
	if err != nil {
		return controller.NewPermanentError(err)
	}
	update := &unstructured.Unstructured{Object: map[string]any{"apiVersion": knative.APIVersion, "kind": string(key.Kind), "status": content}}
	update.SetNamespace(key.Namespace)
	update.SetName(key.Name)
	// The version keeps a verdict from landing on a newer spec than it was made for.
	update.SetResourceVersion(stored.ResourceVersion)
	_, err = dynamicclient.Get(t.ctx).Resource(resourceOf(key.Kind)).Namespace(key.Namespace).UpdateStatus(t.ctx, update, metav1.UpdateOptions{})
	if apierrors.IsNotFound(err) || t.ctx.Err() != nil {
		return controller.NewSkipKey(text)
	}
	return err
}
