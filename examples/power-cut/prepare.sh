#!/bin/sh
echo old >settings
