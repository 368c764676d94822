package knative

import (
	"time"

	"databelt.dev/databelt/internal/routes"
	"databelt.dev/databelt/internal/units"
)

// Sink returns the dead-letter sink of a delivery block, which may be nil.
func (d *Delivery) Sink() *Destination {
	if d == nil {
		return nil
	}
	return d.DeadLetterSink
}

// translate returns inherited if the block sets nothing. Otherwise the block
// replaces all of it except a sink that the block lacks.
func (d *Delivery) translate(inherited routes.Delivery, sink *routes.Destination, errs *fieldErrors) routes.Delivery {
	if d == nil || *d == (Delivery{}) {
		return inherited
	}
	const field = "spec.delivery."
	// Retries with no delay given still wait, so that they cannot flood a subscriber.
	delivery := routes.Delivery{BackoffDelay: routes.DefaultDelivery().BackoffDelay, DeadLetterSink: sink}
	if d.DeadLetterSink == nil {
		delivery.DeadLetterSink = inherited.DeadLetterSink
	}
	if d.Retry != nil {
		if delivery.Retry = int(*d.Retry); delivery.Retry < 0 {
			errs.add(field+"retry", "it cannot be negative")
		}
	}
	// These fields are Knative's, whose webhook forgives no letter case.
	selects := func(name string, value *string, off, on string) bool {
		if value != nil && *value != off && *value != on {
			errs.check(field+name, unknownValue(*value, off, on))
		}
		return value != nil && *value == on
	}
	delivery.Linear = selects("backoffPolicy", d.BackoffPolicy, "exponential", "linear")
	delivery.Structured = selects("format", d.Format, "binary", "json")

	duration := func(name string, value *string) *time.Duration {
		if value == nil {
			return nil
		}
		parsed, err := units.ParseISODuration(*value)
		if errs.check(field+name, err); err != nil {
			return nil
		}
		return &parsed
	}
	if delay := duration("backoffDelay", d.BackoffDelay); delay != nil {
		delivery.BackoffDelay = *delay
	}
	if timeout := duration("timeout", d.Timeout); timeout != nil {
		if delivery.Timeout = *timeout; *timeout == 0 {
			errs.add(field+"timeout", "it must be above zero; leave it out for no limit")
		}
	}
	delivery.RetryAfterMax = duration("retryAfterMax", d.RetryAfterMax)
	return delivery
}
