from django.apps import AppConfig


class ZtickConfig(AppConfig):
    name = "ztick.django"
    label = "ztick"
