package knative

import (
	"fmt"
	"maps"
	"slices"
	"strings"
	"time"

	"databelt.dev/databelt/internal/routes"
	"databelt.dev/databelt/internal/units"
)

const (
	prefix = Domain + "/"
	// maxAnnotationBytes is what Kubernetes allows for all annotations of an object.
	maxAnnotationBytes = 256 << 10
)

// settings is what the annotations of one object are read into. A Trigger's
// start as a copy of its Broker's and share their slices and maps, so an
// annotation replaces those and never changes them.
type settings struct {
	routes.Options
	homes        map[string]string
	tokenDigests []string
	quota        int64
	dedupe       time.Duration
	nodes        Nodes
}

// kind is the kind of object that an annotation stands on.
type kind string

const (
	eitherKind  kind = ""
	brokerKind  kind = "Broker"
	triggerKind kind = "Trigger"
)

type annotation struct {
	name string
	only kind
	read func(s *settings, value string) error
}

// annotations lists every annotation in the order in which they are read, so a
// row may depend on those above it.
var annotations = []annotation{
	{"threshold", eitherKind, func(s *settings, v string) (err error) {
		s.Threshold, err = units.ParseSize(v)
		return err
	}},
	{"payload", eitherKind, func(s *settings, v string) error { return readSwitch(&s.PayloadData, v, "key", "data") }},
	{"policy", eitherKind, func(s *settings, v string) (err error) {
		s.Policy, err = ParsePolicy(v)
		return err
	}},
	{"slo", eitherKind, func(s *settings, v string) error {
		if s.SLO = 0; isNone(v) {
			return nil
		}
		return readPositiveDuration(&s.SLO, v)
	}},
	{"node", eitherKind, readNode},
	{"replicas", triggerKind, readReplicas},
	{"cpu", eitherKind, func(s *settings, v string) error { return readOptional(&s.Demand.CPU, v, ParseCPU) }},
	{"memory", eitherKind, func(s *settings, v string) error { return readOptional(&s.Demand.Memory, v, units.ParseSize) }},
	{"power", eitherKind, func(s *settings, v string) error { return readOptional(&s.Demand.Power, v, ParsePower) }},
	{"runtime", eitherKind, func(s *settings, v string) error { return readOptional(&s.Runtime, v, units.ParseDuration) }},
	{"radius", eitherKind, func(s *settings, v string) error { return readOptional(&s.RadiusKm, v, ParseDistance) }},
	{"reach", eitherKind, readReach},
	{"emits", triggerKind, func(s *settings, v string) (err error) {
		s.Emits, err = readEach(v, checkEventType)
		return err
	}},
	{"fusion-group", eitherKind, readFusionGroup},
	{"states", brokerKind, readStates},
	{"needs", eitherKind, func(s *settings, v string) (err error) {
		s.Needs, err = readEach(v, func(need string) error { return checkNeed(need, s.homes) })
		return err
	}},
	{"join", triggerKind, readJoin},
	{"join-timeout", eitherKind, func(s *settings, v string) error { return readPositiveDuration(&s.JoinTimeout, v) }},
	{"concurrency", eitherKind, readConcurrency},
	{"order-by", eitherKind, func(s *settings, v string) error {
		if s.OrderBy = ""; isNone(v) {
			return nil
		}
		s.OrderBy = v
		return attributeName.check(v)
	}},
	{"priority", eitherKind, readPriority},
	{"queue", eitherKind, func(s *settings, v string) error {
		return readSwitch(&s.NewestFirst, v, "oldest-first", "newest-first")
	}},
	{"max-age", eitherKind, readMaxAge},
	{"grace", eitherKind, func(s *settings, v string) (err error) {
		s.Grace, err = units.ParseDuration(v)
		return err
	}},
	{"retention", eitherKind, func(s *settings, v string) error { return readPositiveDuration(&s.Retention, v) }},
	{"durability", eitherKind, func(s *settings, v string) error { return readSwitch(&s.Replicated, v, "local", "replicated") }},
	{"header-encoding", eitherKind, func(s *settings, v string) error { return readSwitch(&s.PercentHeaders, v, "raw", "percent") }},
	{"quota", brokerKind, readQuota},
	{"dedupe", brokerKind, readDedupe},
	{"token-sha256", brokerKind, readTokenDigests},
}

// read applies the annotations of an object.
func (s *settings) read(given map[string]string, on kind, errs *fieldErrors) {
	size := 0
	for key, value := range given {
		size += len(key) + len(value)
	}
	if size > maxAnnotationBytes {
		errs.add("metadata.annotations", "together they are larger than the limit of %s", units.FormatSize(maxAnnotationBytes))
		return
	}
	for _, a := range annotations {
		value, present := given[prefix+a.name]
		if !present {
			continue
		}
		field := AnnotationField(prefix + a.name)
		if a.only != eitherKind && a.only != on {
			errs.add(field, "this belongs on a %s, not on a %s", a.only, on)
			continue
		}
		errs.check(field, a.read(s, strings.TrimSpace(value)))
	}
	s.checkQueueOrder(given, errs)
	for _, key := range slices.Sorted(maps.Keys(given)) {
		errs.check(AnnotationField(key), checkAnnotationKey(key))
	}
}

// checkAnnotationKey refuses a key that is meant for Databelt and would
// otherwise do nothing.
func checkAnnotationKey(key string) error {
	names := make([]string, len(annotations))
	for i, a := range annotations {
		names[i] = a.name
	}
	domain, name, _ := strings.Cut(key, "/")
	if domain == Domain && slices.Contains(names, name) {
		return nil
	}
	if _, ours := Nearest(domain, Domain, "databelt"); !ours {
		return nil
	}
	if nearest, found := Nearest(name, names...); found {
		return fmt.Errorf("unknown annotation; did you mean %q?", prefix+nearest)
	}
	if domain != Domain {
		return nil
	}
	return fmt.Errorf("unknown annotation%s", Choices(name, names...))
}

// MeantAnnotation returns the annotation that a key would be but for its prefix.
// Such a key may be another tool's, so it is ignored and not refused.
func MeantAnnotation(key string) (string, bool) {
	if strings.HasPrefix(key, prefix) || checkAnnotationKey(key) != nil {
		return "", false
	}
	key = strings.ToLower(key)
	for _, a := range annotations {
		if before, found := strings.CutSuffix(key, a.name); found && (before == "" || strings.Contains(before, "databelt")) {
			return prefix + a.name, true
		}
	}
	return "", false
}
