package redis

import (
	"os"
	"reflect"
	"strings"
	"testing"
	"time"

	"databelt.dev/databelt/internal/testkit/redistest"
	"databelt.dev/databelt/internal/testkit/storetest"
)

func TestParseURL(t *testing.T) {
	for url, want := range map[string]target{
		"redis://host":                 {addresses: []string{"host:6379"}},
		"REDIS://[::1]/3":              {addresses: []string{"[::1]:6379"}, database: 3},
		"redis://:p@ss:+%2F@host:1/":   {addresses: []string{"host:1"}, password: "p@ss:+/"},
		"redis://me:p@host?timeout=1m": {addresses: []string{"host:6379"}, user: "me", password: "p", timeout: time.Minute},
		"redis+cluster://a,[::1]:2,c":  {mode: cluster, addresses: []string{"a:6379", "[::1]:2", "c:6379"}},
		"redis+sentinel://a,b:2/m/4?sentinel-user=u&sentinel-password=s+t": {
			mode: sentinel, addresses: []string{"a:26379", "b:2"}, master: "m", database: 4, sentinelUser: "u", sentinelPassword: "s+t",
		},
	} {
		if want.timeout == 0 {
			want.timeout = 2 * time.Second
		}
		if got, err := parseURL(" " + url + "\r\n"); err != nil || !reflect.DeepEqual(got, want) || !IsURL(url) {
			t.Errorf("%q gave %+v, %v; want %+v", url, got, err, want)
		}
	}
}

func TestBadURLNamesTheCauseAndNoPassword(t *testing.T) {
	for url, cause := range map[string]string{
		"http://:hunter2@host":                     "must start with",
		"redis:/:hunter2@host":                     "must start with",
		"redis+sentinal://:hunter2@host":           "must start with",
		"redis://":                                 "address 1",
		"redis://me:hunter2":                       "address 1",
		"redis+cluster://a,b:70000":                "address 2",
		"redis://:hunter2/x@host":                  "%2F",
		"redis://:1?hunter2@host":                  "%3F",
		"redis://:hunter2#@host":                   "%23",
		"redis://:hunter2%@host":                   "%25",
		"redis://a,b":                              "several addresses",
		"redis://host/hunter2":                     "must be a number",
		"redis+cluster://host/1":                   "only database 0",
		"redis+sentinel://host":                    "name the master",
		"redis://host?password=hunter2":            "takes timeout",
		"redis://host?ca=ca.pem":                   "takes timeout",
		"redis://host?timeout=hunter2":             "such as 5s",
		"rediss://:hunter2@host?ca=absent.pem":     "ca: open absent.pem",
		"rediss://host?ca=url.go":                  "no PEM certificate",
		"rediss://host?cert=cert.pem":              "together",
		"rediss://host?cert=url.go&key=absent.pem": "absent.pem",
	} {
		_, err := parseURL(url)
		storetest.WantMessage(t, err, cause)
		if strings.Contains(err.Error(), "hunter2") {
			t.Errorf("%q shows the password", err)
		}
	}
}

func TestCertificatesInOtherEncodings(t *testing.T) {
	cert, key := redistest.Certificate(t)
	for path, lineEnd := range map[string]string{cert: "\r\n", key: "\r"} {
		text, err := os.ReadFile(path)
		must(t, err)
		wide := []byte{0xff, 0xfe}
		for _, c := range []byte(strings.ReplaceAll(string(text), "\n", lineEnd)) {
			wide = append(wide, c, 0)
		}
		must(t, os.WriteFile(path, wide, 0o600))
	}
	_, err := loadTLS(cert, cert, key, "")
	must(t, err)
}

func TestIsURL(t *testing.T) {
	for location, want := range map[string]bool{
		"rediss+cluster://a": true, "redis-sentinel://a": true, "redis:/a": true,
		"": false, "redis": false, "redis/data": false, "./redis://a": false, "C:/redis": false,
	} {
		if IsURL(location) != want {
			t.Errorf("IsURL(%q) is not %t", location, want)
		}
	}
}
