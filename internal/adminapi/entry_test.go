package adminapi

import (
	"testing"
	"time"

	"databelt.dev/databelt/internal/activity"
)

func TestAnExpiredEventIsShownWithItsAge(t *testing.T) {
	entry := EntryOf("a", &activity.Note{Kind: activity.Expired, Waited: 90 * time.Second, Detail: "older than max-age"})
	if entry.Kind != "expired" || entry.Text != "dropped at the age of 1m30s: older than max-age" {
		t.Errorf("%+v", entry)
	}
}
