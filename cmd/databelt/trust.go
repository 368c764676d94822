package main

import (
	"cmp"
	"crypto/tls"
	"log/slog"
	"os"

	"github.com/spf13/pflag"

	"databelt.dev/databelt/internal/certs"
)

// trustFlag is --tls-ca, for the commands that call a node.
type trustFlag struct{ file string }

func (f *trustFlag) addTo(set *pflag.FlagSet) {
	set.StringVar(&f.file, "tls-ca", "", "PEM `file` of the authorities to trust (default: DATABELT_TLS_CA, or the system's)")
}

func (f *trustFlag) config() (*tls.Config, error) {
	keys, err := certs.Load("", "", cmp.Or(f.file, os.Getenv("DATABELT_TLS_CA")), slog.New(slog.DiscardHandler))
	if err != nil {
		return nil, err
	}
	return keys.Client(), nil
}
