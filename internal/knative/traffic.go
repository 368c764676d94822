package knative

import (
	"databelt.dev/databelt/internal/peering"
)

func readPriority(s *settings, value string) error {
	classes := map[string]peering.Class{"urgent": peering.Urgent, "normal": peering.Normal, "bulk": peering.Bulk}
	choice, err := Choose(value, "urgent", "normal", "bulk")
	s.Priority = classes[choice]
	return err
}

func readMaxAge(s *settings, value string) error {
	if s.MaxAge = 0; isNone(value) {
		return nil
	}
	return readPositiveDuration(&s.MaxAge, value)
}

// checkQueueOrder refuses newest-first beside order-by. It blames an annotation that the
// object has itself, so a Trigger that inherits both does not repeat its Broker's error.
func (s *settings) checkQueueOrder(given map[string]string, errs *fieldErrors) {
	if !s.NewestFirst || s.OrderBy == "" {
		return
	}
	const queue, orderBy = prefix + "queue", prefix + "order-by"
	_, ownQueue := given[queue]
	_, ownOrder := given[orderBy]
	switch {
	case ownQueue && ownOrder:
		errs.add(AnnotationField(queue), "newest-first contradicts %s, which delivers the oldest first; keep one of them", orderBy)
	case ownQueue:
		errs.add(AnnotationField(queue), "newest-first contradicts the Broker's %s, which delivers the oldest first; add %[1]s: none to this Trigger", orderBy)
	case ownOrder:
		errs.add(AnnotationField(orderBy), "it contradicts the Broker's %s: newest-first; add %[1]s: oldest-first to this Trigger", queue)
	}
}
