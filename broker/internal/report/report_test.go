package report

import (
	"context"
	"errors"
	"log/slog"
	"strings"
	"testing"
	"testing/synctest"
	"time"
)

func TestAWarningIsLoggedOnceAMinuteAndNotWhenExpected(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		var log strings.Builder
		quiet := false
		r := &Reporter{Log: slog.New(slog.NewTextHandler(&log, nil)), Quiet: func() bool { return quiet }}
		for range 100 {
			r.Warn(errors.New("no"), "repeated")
			r.Warn(context.Canceled, "cancelled")
			time.Sleep(time.Second)
		}
		quiet = true
		r.Warn(errors.New("no"), "expected")
		if text := log.String(); strings.Count(text, "\n") != 2 || strings.Count(text, "repeated") != 2 {
			t.Errorf("the log is\n%s", text)
		}
	})
}
