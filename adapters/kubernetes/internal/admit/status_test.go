package admit

import (
	"errors"
	"net/url"
	"testing"
	"time"

	"k8s.io/apimachinery/pkg/apis/meta/v1/unstructured"
	"knative.dev/pkg/apis"

	"databelt.dev/databelt/adapters/internal/feedhub"
	"databelt.dev/databelt/internal/knative"
)

type emptyCluster struct{}

func (emptyCluster) Address(knative.Reference, bool) (*url.URL, string, error) {
	return nil, "", errors.New("absent")
}
func (emptyCluster) Workload(*knative.Reference, string) Workload { return Workload{} }
func (emptyCluster) Readiness(knative.Reference) (*apis.Condition, error) {
	return nil, errors.New("absent")
}

func object(kind Kind, uid, subscriber string) *Object {
	return Read(kind, &unstructured.Unstructured{Object: map[string]any{
		"metadata": map[string]any{"namespace": "ns", "name": "x", "uid": uid, "annotations": map[string]any{knative.ClassAnnotation: knative.Class}},
		"spec":     map[string]any{"broker": "x", "subscriber": map[string]any{"uri": subscriber}},
	}})
}

func next(previous *Plan, trigger *Object) *Plan {
	return Make(Input{Brokers: []*Object{object(Broker, "b", "")}, Triggers: []*Object{trigger}, Cluster: emptyCluster{}}, previous)
}

func TestReadyFollowsTheNodes(t *testing.T) {
	start, trigger := time.Now(), object(Trigger, "t", "http://new")
	first := next(nil, object(Trigger, "t", "http://old"))
	first.Published(1, start)
	plan := next(first, trigger)
	plan.Published(2, start)
	for _, c := range []struct {
		progress feedhub.Progress
		after    time.Duration
		want     string
	}{
		{feedhub.Progress{InContact: 2, Everywhere: 1}, 0, "wait"},
		{feedhub.Progress{InContact: 2, Everywhere: 1}, settling, "UnknownWaitingForNodes"},
		{feedhub.Progress{InContact: 2, Everywhere: 1, Refusal: "no"}, 0, "FalseRoutesRefused"},
		{feedhub.Progress{InContact: 2, Everywhere: 2}, 0, "True"},
		{feedhub.Progress{}, settling, "FalseBrokerNotReady"},
	} {
		got := "wait"
		if status, action := plan.Status(trigger, Moment{start.Add(c.after), c.progress, func(Key) *Object { return nil }}); action != Wait {
			ready := status.GetCondition(apis.ConditionReady)
			got = string(ready.Status) + ready.Reason
		}
		if got != c.want {
			t.Errorf("%+v after %v: got %s, want %s", c.progress, c.after, got, c.want)
		}
	}
}

func TestLastGoodSettingsBelongToOneObjectAndMustCompile(t *testing.T) {
	good := next(nil, object(Trigger, "t", "http://good"))
	if kept := next(good, object(Trigger, "t", "")).Document.Triggers; len(kept) != 1 || kept[0].Paused == "" {
		t.Errorf("a Trigger that turned bad is published as %+v", kept)
	}
	forged := object(Trigger, "t", "")
	forged.Status.Annotations = map[string]string{lastGoodKey: `{"filter": {"filters": [{"cesql": "("}]}}`}
	for name, plan := range map[string]*Plan{"recreated": next(good, object(Trigger, "other", "")), "forged": next(nil, forged)} {
		if kept := plan.Document.Triggers; len(kept) > 0 {
			t.Errorf("a %s Trigger is published as %+v", name, kept)
		}
	}
}
