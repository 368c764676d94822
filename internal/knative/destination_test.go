package knative

import (
	"strings"
	"testing"
)

func TestTheRefusalOfAURLHidesItsQuery(t *testing.T) {
	for _, address := range []string{"host/hook", "ftp://host/hook", "http://host:0/hook", "http://ho st/hook"} {
		if _, err := ParseHTTPURL(address + "?access_token=sesame"); err == nil || strings.Contains(err.Error(), "sesame") || !strings.Contains(err.Error(), address) {
			t.Errorf("%s: got %v", address, err)
		}
	}
}
