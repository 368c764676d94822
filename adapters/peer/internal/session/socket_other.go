//go:build !linux

package session

func setOptions(uintptr) congestionControl { return lossBased }
