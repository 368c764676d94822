package event

import (
	"errors"
	"fmt"
	"strconv"
)

// The limits of Read. The data of a binary-mode event has none here.
const (
	// MaxBody bounds a structured or batch body, which is held in memory.
	MaxBody = 64 << 20
	// LargeUnsized is the length from which a body of unknown size takes MaxBody of memory.
	LargeUnsized = MaxBody / 8
	// MaxBatch bounds the number of events in a batch.
	MaxBatch = 10_000
	// MaxAttributeBytes bounds the names and values of one event's attributes together.
	MaxAttributeBytes = 64 << 10
	// MaxAttributes bounds the number of one event's attributes.
	MaxAttributes = 256
)

var (
	// ErrNotEvent means that nothing in a message claims to be an event.
	ErrNotEvent = errors.New("not a CloudEvent: there is no ce- header, and Content-Type is not " + StructuredType)
	// ErrTooLarge is wrapped by the error for each limit.
	ErrTooLarge = errors.New("too large")

	errBodyTooLarge = fmt.Errorf("%w: a structured or batch body may have at most %d MiB; send larger data in binary mode",
		ErrTooLarge, MaxBody>>20)
	errBatchTooLarge      = fmt.Errorf("%w: a batch may have at most %d events", ErrTooLarge, MaxBatch)
	errTooManyAttributes  = fmt.Errorf("%w: an event may have at most %d attributes", ErrTooLarge, MaxAttributes)
	errAttributesTooLarge = fmt.Errorf("%w: an event's attributes may have at most %d KiB in all", ErrTooLarge, MaxAttributeBytes>>10)
)

// InvalidError says why something that claims to be an event is not one.
type InvalidError struct {
	// Attribute is empty if the fault lies in the message as a whole.
	Attribute string
	Reason    string
	// Index counts from 0, and has a meaning only with InBatch.
	Index   int
	InBatch bool
}

func (e *InvalidError) Error() string {
	message := "invalid event"
	if e.InBatch {
		message += " at index " + strconv.Itoa(e.Index) + " of the batch"
	}
	if e.Attribute == "" {
		return message + ": " + e.Reason
	}
	return message + ": attribute " + quote(e.Attribute) + " " + e.Reason
}

func invalid(attribute, reason string) error {
	return &InvalidError{Attribute: attribute, Reason: reason}
}

func repeated(attribute string) error { return invalid(attribute, "occurs more than once") }

func inBatch(err error, index int) error {
	if fault, ok := errors.AsType[*InvalidError](err); ok {
		fault.Index, fault.InBatch = index, true
		return fault
	}
	return fmt.Errorf("event at index %d of the batch: %w", index, err)
}

// quote makes a sender's text short and harmless enough for a log or a terminal.
func quote(text string) string {
	const longest = 64
	if len(text) > longest {
		return fmt.Sprintf("%.*q...", longest, text)
	}
	return strconv.Quote(text)
}
