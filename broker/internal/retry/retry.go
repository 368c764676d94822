// Package retry decides what follows from a subscriber's answer.
package retry

import (
	"errors"
	"net/http"
	"strconv"
	"strings"
	"time"

	"databelt.dev/databelt/internal/record"
	"databelt.dev/databelt/internal/routes"
)

// MaxWait caps every backoff.
const MaxWait = 10 * time.Minute

// Answer is how one request ended.
type Answer struct {
	// Status is 0 when there was no answer.
	Status     int
	RetryAfter string
}

// Succeeded reports whether a status means that the event was delivered.
func Succeeded(status int) bool { return status >= 200 && status < 300 }

// Count counts a failed attempt at a delivery. If there is to be another, it sets
// the delivery's Due and reports true.
func Count(delivery routes.Delivery, d *record.Delivery, answer Answer) bool {
	d.Attempts++
	wait, again := Next(delivery, d.Attempts, answer, time.Now())
	if again {
		d.Due = time.Now().Add(wait)
	}
	return again
}

// Next says whether to try again after failed attempt number attempt, counted
// from 1, and how long to wait first.
func Next(delivery routes.Delivery, attempt int, answer Answer, now time.Time) (time.Duration, bool) {
	if attempt > delivery.Retry || !retryable(answer.Status) {
		return 0, false
	}
	return max(backoff(delivery, attempt), requested(delivery, answer, now)), true
}

func retryable(status int) bool {
	switch status {
	case http.StatusNotFound, http.StatusRequestTimeout, http.StatusConflict, http.StatusTooManyRequests:
		return true
	}
	return status < 100 || status >= 500
}

func backoff(delivery routes.Delivery, attempt int) time.Duration {
	delay := delivery.BackoffDelay
	if delay <= 0 {
		return 0
	}
	factor := int64(attempt)
	if !delivery.Linear {
		factor = 1 << min(attempt-1, 62)
	}
	if factor > int64(MaxWait/delay) {
		return MaxWait
	}
	return delay * time.Duration(factor)
}

func requested(delivery routes.Delivery, answer Answer, now time.Time) time.Duration {
	if answer.Status != http.StatusTooManyRequests && answer.Status != http.StatusServiceUnavailable {
		return 0
	}
	limit := MaxWait
	if delivery.RetryAfterMax != nil {
		limit = *delivery.RetryAfterMax
	}
	value := strings.TrimSpace(answer.RetryAfter)
	if seconds, err := strconv.ParseUint(value, 10, 64); err == nil || errors.Is(err, strconv.ErrRange) {
		if seconds > uint64(limit/time.Second) {
			return limit
		}
		return time.Duration(seconds) * time.Second
	}
	if date, err := http.ParseTime(value); err == nil {
		return min(date.Sub(now), limit)
	}
	return 0
}
