package admit

import (
	"cmp"
	"fmt"
	"iter"
	"maps"
	"reflect"
	"slices"
	"strings"
	"time"

	corev1 "k8s.io/api/core/v1"
	"knative.dev/pkg/apis"

	"databelt.dev/databelt/adapters/internal/feedhub"
	"databelt.dev/databelt/internal/knative"
)

const (
	addressable            apis.ConditionType = "Addressable"
	configurationValid     apis.ConditionType = "ConfigurationValid"
	ingressReady           apis.ConditionType = "IngressReady"
	topologyValid          apis.ConditionType = "TopologyValid"
	deadLetterSinkResolved apis.ConditionType = "DeadLetterSinkResolved"
	brokerReady            apis.ConditionType = "BrokerReady"
	subscriberResolved     apis.ConditionType = "SubscriberResolved"
	subscriptionReady      apis.ConditionType = "SubscriptionReady"
	dependencyReady        apis.ConditionType = "DependencyReady"

	brokerDoesNotExist = "BrokerDoesNotExist"

	// settling is how long a status waits for the nodes before it says that it
	// is waiting. They are mostly quicker, which saves a write and a flicker.
	settling = 2 * time.Second
	// maxMessage keeps a status small whatever a spec holds.
	maxMessage = 2000
)

// conditions lists what Ready depends on, first what best explains a failure. A
// Trigger's are all Knative's own, since a Trigger can pass to another class,
// whose controller would never clear a condition that it does not know.
var conditions = map[Kind][]apis.ConditionType{
	Broker:  {configurationValid, deadLetterSinkResolved, ingressReady, addressable},
	Trigger: {brokerReady, subscriberResolved, deadLetterSinkResolved, subscriptionReady, dependencyReady},
}

type finding = apis.Condition

func holds(what apis.ConditionType) finding { return finding{Type: what, Status: corev1.ConditionTrue} }

func fails(what apis.ConditionType, reason, message string) finding {
	if len(message) > maxMessage {
		message = message[:maxMessage] + "…"
	}
	// What the API server gives back must equal what was written.
	return finding{Type: what, Status: corev1.ConditionFalse, Reason: reason, Message: strings.ToValidUTF8(message, "")}
}

func topologyFinding(fault string) finding {
	found := holds(topologyValid)
	if fault != "" {
		found = fails(topologyValid, "InvalidTopology", fault)
	}
	found.Severity = apis.ConditionSeverityWarning
	return found
}

// find records that a condition fails if there are errors, and else that it holds.
func (v *verdict) find(what apis.ConditionType, reason string, errs []knative.FieldError) {
	found := holds(what)
	if len(errs) > 0 {
		var messages []string
		for _, err := range errs {
			messages = append(messages, err.Error())
		}
		found = fails(what, reason, strings.Join(messages, "; "))
	}
	v.findings = append(v.findings, found)
}

func (v *verdict) finding(what apis.ConditionType) (finding, bool) {
	if i := slices.IndexFunc(v.findings, func(f finding) bool { return f.Type == what }); i >= 0 {
		return v.findings[i], true
	}
	return finding{}, false
}

func invalidReason(errs []knative.FieldError) string {
	switch {
	case len(errs) == 0:
		return ""
	case strings.HasPrefix(errs[0].Field, "metadata.annotations"):
		return "InvalidAnnotation"
	case strings.HasPrefix(errs[0].Field, "spec.filter"):
		return "InvalidFilter"
	case strings.HasPrefix(errs[0].Field, "spec.delivery"):
		return "InvalidDelivery"
	}
	return "InvalidSpec"
}

// Moment is what a status depends on beside the Plan.
type Moment struct {
	Now      time.Time
	Progress feedhub.Progress
	// Stored returns an object as the API server now has it, or nil.
	Stored func(Key) *Object
}

// Action says what to do about an object's status.
type Action int

// The actions.
const (
	Leave Action = iota
	Write
	// Wait means to ask again shortly.
	Wait
)

// Keys returns the objects that are ours to report on.
func (p *Plan) Keys() iter.Seq[Key] { return maps.Keys(p.verdicts) }

// Status returns the status that a stored object should have, if the Action is Write.
func (p *Plan) Status(stored *Object, m Moment) (Status, Action) {
	v := p.verdicts[stored.Key()]
	if v == nil || !v.object.SameIntent(stored) {
		// It is not ours, or the next Plan is for it.
		return Status{}, Leave
	}
	if stored.Kind == Trigger && p.verdicts[stored.broker] == nil {
		return orphanStatus(stored)
	}
	findings, unsettled := p.findings(v, stored, m)
	if unsettled {
		return Status{}, Wait
	}
	status := v.status
	status.Annotations = map[string]string{lastGoodKey: v.lastGood, lastNodeKey: v.lastNode}
	if maps.DeleteFunc(status.Annotations, func(_, value string) bool { return value == "" }); len(status.Annotations) == 0 {
		status.Annotations = nil
	}
	status.conclude(stored, conditions[stored.Kind], findings)
	if reflect.DeepEqual(status, stored.Status) {
		return Status{}, Leave
	}
	return status, Write
}

// orphanStatus is for a Trigger with no Broker, which any class may report on.
// Accepting another controller's wording keeps the two from overwriting each other.
func orphanStatus(stored *Object) (Status, Action) {
	said := stored.Status.GetCondition(brokerReady)
	if said.GetReason() == brokerDoesNotExist && stored.Status.ObservedGeneration == stored.Generation && stored.Status.Annotations[lastGoodKey] == "" {
		return Status{}, Leave
	}
	var status Status
	message := fmt.Sprintf("Broker %.253q does not exist", stored.broker.Name)
	status.conclude(stored, []apis.ConditionType{brokerReady}, []finding{fails(brokerReady, brokerDoesNotExist, message)})
	return status, Write
}

// findings adds to a verdict's own those that depend on the nodes.
func (p *Plan) findings(v *verdict, stored *Object, m Moment) (_ []finding, unsettled bool) {
	findings := slices.Clone(v.findings)
	if v.object.Kind == Broker {
		spread, unsettled := v.spread(ingressReady, stored, m)
		if v.good && m.Progress.InContact == 0 {
			return append(findings, fails(ingressReady, "NoNodes", "No Databelt node is in contact with the controller.")), false
		}
		return append(findings, spread), unsettled
	}

	broker, ready := p.verdicts[v.object.broker], holds(brokerReady)
	ofBroker, unsettled := p.findings(broker, cmp.Or(m.Stored(v.object.broker), broker.object), m)
	for _, what := range slices.Backward(conditions[Broker]) {
		for _, f := range ofBroker {
			if f.Type == what && !f.IsTrue() {
				ready = fails(brokerReady, "BrokerNotReady", fmt.Sprintf("Broker %q is not ready: %s", broker.object.Name, f.Message))
			}
		}
	}
	findings = append(findings, ready)
	if _, invalid := v.finding(subscriptionReady); invalid {
		return findings, unsettled
	}
	spread, spreading := v.spread(subscriptionReady, stored, m)
	return append(findings, spread), unsettled || spreading
}

// spread says whether every node in contact has the object. Once that has held
// it stays so, as a node that comes back, or a new controller, changes nothing about it.
func (v *verdict) spread(what apis.ConditionType, stored *Object, m Moment) (_ finding, unsettled bool) {
	waiting := finding{Type: what, Status: corev1.ConditionUnknown, Reason: "WaitingForNodes", Message: "Not every node in contact has the new routes yet."}
	switch {
	case !v.good:
		waiting.Reason, waiting.Message = "OtherConditionFailed", "The settings are not published while another condition is False."
		return waiting, false
	case m.Progress.Everywhere >= v.since,
		stored.UID == v.object.UID && stored.Status.GetCondition(what).IsTrue() && stored.Status.Annotations[lastGoodKey] == v.lastGood:
		return holds(what), false
	case m.Progress.Refusal != "":
		return fails(what, "RoutesRefused", m.Progress.Refusal), false
	}
	return waiting, m.Now.Sub(v.sinceTime) < settling
}

// conclude sets the conditions, and Ready from them.
func (s *Status) conclude(stored *Object, dependents []apis.ConditionType, findings []finding) {
	s.ObservedGeneration = stored.Generation
	manager := apis.NewLivingConditionSet(dependents...).Manage(&s.Status)
	manager.InitializeConditions()
	// Ready takes the reason of the last failure marked, so the order must be fixed.
	gravity := []corev1.ConditionStatus{corev1.ConditionTrue, corev1.ConditionUnknown, corev1.ConditionFalse}
	slices.SortFunc(findings, func(a, b finding) int {
		return cmp.Or(
			cmp.Compare(slices.Index(gravity, a.Status), slices.Index(gravity, b.Status)),
			cmp.Compare(slices.Index(dependents, b.Type), slices.Index(dependents, a.Type)))
	})
	for _, f := range findings {
		switch {
		case f.Severity != apis.ConditionSeverityError:
			manager.SetCondition(f)
		case f.IsTrue():
			manager.MarkTrueWithReason(f.Type, f.Reason, "%s", f.Message)
		case f.IsFalse():
			manager.MarkFalse(f.Type, f.Reason, "%s", f.Message)
		default:
			manager.MarkUnknown(f.Type, f.Reason, "%s", f.Message)
		}
	}
	for i := range s.Conditions {
		if old := stored.Status.GetCondition(s.Conditions[i].Type); old != nil && old.Status == s.Conditions[i].Status {
			s.Conditions[i].LastTransitionTime = old.LastTransitionTime
		}
	}
}
